"""A plain folder of images and masks, and generated scenes."""

import zlib
from pathlib import Path

import numpy as np

from crflayers.demo.scenes import CLASSES, make_scene
from crflayers.io.folders import files_by_stem, read_names

from .source import Config, Sample, Source, find_root, lookup

TREE = (
    "images/ and masks/, alone or with SPLIT.txt beside them; or images/SPLIT/ and masks/SPLIT/; "
    "or SPLIT/images/ and SPLIT/masks/"
)
SPLITS = ("train", "val", "test")


def _is_root(path: Path) -> bool:
    return any((path / split / "images").is_dir() for split in SPLITS) or (
        (path / "images").is_dir() and path.name not in SPLITS
    )


class Folder(Source):
    """Without lists or subfolders, every fifth image is `val` and the others are `train`; `all` is both."""

    def __init__(self, config: Config) -> None:
        self.class_names = list(config.get("class_names") or map(str, range(config["num_classes"])))
        self.root = find_root(config["root"], _is_root, TREE)

    def samples(self, split: str) -> list[Sample]:
        layouts = [
            (self.root / split / "images", self.root / split / "masks"),
            (self.root / "images" / split, self.root / "masks" / split),
        ]
        own = next((pair for pair in layouts if pair[0].is_dir()), None)
        photo_folder, mask_folder = own or (self.root / "images", self.root / "masks")
        photos, masks = files_by_stem(photo_folder), files_by_stem(mask_folder) if mask_folder.is_dir() else {}
        chosen = list(photos.values())
        if own is None and (self.root / f"{split}.txt").exists():
            chosen = [lookup(photos, name, photo_folder) for name in read_names(self.root / f"{split}.txt")]
        elif own is None and split != "all":
            if split not in SPLITS[:2] or any((self.root / f"{other}.txt").exists() for other in SPLITS):
                raise FileNotFoundError(f"{self.root} has no {split}.txt; `all` names every image")
            chosen = [photo for index, photo in enumerate(chosen) if (index % 5 == 0) == (split == "val")]
        return [Sample(photo.stem, photo, masks.get(photo.stem)) for photo in chosen]

    def read_labels(self, path: Path) -> np.ndarray:
        labels = super().read_labels(path)
        return labels // 255 if len(self.class_names) <= 2 and np.isin(labels, (0, 255)).all() else labels


class Scenes(Source):
    def __init__(self, config: Config) -> None:
        self.class_names, self.config = list(CLASSES), config

    def samples(self, split: str) -> list[Sample]:
        names = (
            f"{split}_{index:05}" for index in range(self.config["train_count" if split == "train" else "val_count"])
        )
        return [Sample(name, Path(name), Path(name)) for name in names]

    def load(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        return make_scene(zlib.crc32(sample.name.encode()), self.config["size"])
