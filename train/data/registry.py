"""Data sets by name."""

from crflayers.metrics import IGNORE

from .cityscapes import Cityscapes
from .coco import COCO
from .folder import Folder
from .scenes import Scenes
from .source import Config, Source
from .voc import VOC

SOURCES = {"voc": VOC, "cityscapes": Cityscapes, "coco": COCO, "folder": Folder, "scenes": Scenes}


def make_source(config: Config) -> Source:
    source = SOURCES[config["name"]](config)
    if len(source.class_names) != config["num_classes"] or not 2 <= config["num_classes"] <= IGNORE:
        raise ValueError(
            f"data.num_classes is {config['num_classes']}; it must count the data's classes, "
            "background included, from 2 to 255"
        )
    return source
