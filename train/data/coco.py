"""COCO, reduced to PASCAL VOC's classes and to the images that show one: the papers' pretraining stage."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from crflayers.io.files import existing_file
from crflayers.metrics import IGNORE

from . import voc
from .layout import find_root, name_of
from .source import Config, Sample, Source

TREE = "annotations/instances_SPLIT2017.json and SPLIT2017/ or images/SPLIT2017/"
_VOC_NAMES = {
    "airplane": "aeroplane",
    "dining table": "diningtable",
    "motorcycle": "motorbike",
    "potted plant": "pottedplant",
    "couch": "sofa",
    "tv": "tvmonitor",
}


class COCO(Source):
    """A split is `train`, `val`, or dated, as `train2014`. Crowds are ignored, and small objects lie on top."""

    root: Path

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.class_names = voc.CLASSES.split()
        self.objects: dict[Path, tuple[tuple[int, int], list[tuple[int, Any]]]] = {}

    def find_root(self, *, climb: bool) -> Path:
        parts = ("annotations", "images", "train2017", "val2017") * climb
        return find_root(self.config["root"], lambda p: any(p.glob("annotations/instances_*.json")), TREE, parts)

    def samples(self, split: str) -> list[Sample]:
        from pycocotools.coco import COCO

        split += "" if split[-1:].isdigit() else "2017"
        path = existing_file(self.root / "annotations" / f"instances_{split}.json")
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                index = COCO(str(path))
        except (ValueError, KeyError, AssertionError) as error:
            raise ValueError(f"cannot read {path} as COCO annotations: {error!r}") from None
        names = {key: _VOC_NAMES.get(category["name"], category["name"]) for key, category in index.cats.items()}
        classes = {key: self.class_names.index(name) for key, name in names.items() if name in self.class_names}
        folder = next(filter(Path.is_dir, [self.root / "images" / split]), self.root / split)
        samples = []
        for key, image in sorted(index.imgs.items()):
            things = [thing for thing in index.imgToAnns[key] if thing["category_id"] in classes]
            things.sort(key=lambda thing: (not thing["iscrowd"], -thing["area"]))
            if things:
                photo = folder / image["file_name"]
                self.objects[photo] = (
                    (image["height"], image["width"]),
                    [(IGNORE if t["iscrowd"] else classes[t["category_id"]], t["segmentation"]) for t in things],
                )
                samples.append(Sample(name_of(photo), photo, path))
        return samples

    def read_labels(self, sample: Sample) -> np.ndarray:
        from pycocotools import mask as codec

        size, objects = self.objects[sample.image]
        labels = np.zeros(size, np.uint8)
        for label, shape in objects:
            if isinstance(shape, list):
                polygons = [points for points in shape if len(points) >= 6]  # four numbers would be read as a box
                shape = codec.merge(codec.frPyObjects(polygons, *size)) if polygons else None
            elif isinstance(shape["counts"], list):
                shape = codec.frPyObjects(shape, *size)
            if shape is not None:
                labels[codec.decode(shape) > 0] = label
        return labels
