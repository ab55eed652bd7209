"""A few generated scenes in the layouts of PASCAL VOC, Cityscapes and COCO."""

import json
from pathlib import Path

import numpy as np
from pycocotools import mask as codec

from crflayers.demo.scenes import make_scene
from crflayers.io.files import write_text
from crflayers.io.pictures import write_picture
from crflayers.train.data.cityscapes import LABEL_IDS

SIDE, IMAGES = 48, 4


def _scenes(split: str) -> list[tuple[str, np.ndarray, np.ndarray]]:
    scenes = (make_scene(100 * len(split) + index, SIDE) for index in range(IMAGES))
    return [(f"{split}{index}", image, labels.astype(np.uint8)) for index, (image, labels) in enumerate(scenes)]


def write_voc(root: Path) -> None:
    for split, masks in {
        "train": "SegmentationClass",
        "val": "SegmentationClass",
        "extra": "SegmentationClassAug",
        "test": None,
    }.items():
        for name, image, labels in _scenes(split):
            write_picture(root / "JPEGImages" / f"{name}.jpg", image)
            if masks:
                write_picture(root / masks / f"{name}.png", labels)
        write_text(root / f"ImageSets/Segmentation/{split}.txt", "\n".join(name for name, *_ in _scenes(split)))


def write_cityscapes(root: Path) -> None:
    for split, quality in {"train": "gtFine", "val": "gtFine", "train_extra": "gtCoarse", "test": None}.items():
        for name, image, labels in _scenes(split):
            write_picture(root / "leftImg8bit" / split / "city" / f"{name}_leftImg8bit.png", image)
            if quality:
                write_picture(root / quality / split / "city" / f"{name}_{quality}_labelIds.png", LABEL_IDS[labels])


def write_coco(root: Path) -> None:
    categories = [{"id": key, "name": name} for key, name in enumerate(["person", "bicycle", "car", "zebra"], start=1)]
    for split in ("train2017", "val2017"):
        images, things = [], list[dict[str, object]]()
        for key, (name, image, labels) in enumerate(_scenes(split)):
            write_picture(root / split / f"{name}.jpg", image)
            images.append({"id": key, "file_name": f"{name}.jpg", "height": SIDE, "width": SIDE})
            for label in set(labels.ravel().tolist()) - {0}:
                runs = codec.encode(np.asfortranarray(labels == label, np.uint8))
                shape = {"segmentation": runs | {"counts": runs["counts"].decode()}, "area": int(codec.area(runs))}
                things.append({"id": len(things), "image_id": key, "category_id": label, "iscrowd": 0, **shape})
        content = {"images": images, "annotations": things, "categories": categories}
        write_text(root / "annotations" / f"instances_{split}.json", json.dumps(content))
