"""Cityscapes, with its 19 evaluated classes."""

from pathlib import Path

import numpy as np

from crflayers.io import images
from crflayers.metrics import IGNORE

from .source import Config, Sample, Source, find_root

CLASSES = {  # name: (labelId, colour), in the order of the trainIds
    "road": (7, 0x804080),
    "sidewalk": (8, 0xF423E8),
    "building": (11, 0x464646),
    "wall": (12, 0x66669C),
    "fence": (13, 0xBE9999),
    "pole": (17, 0x999999),
    "traffic light": (19, 0xFAAA1E),
    "traffic sign": (20, 0xDCDC00),
    "vegetation": (21, 0x6B8E23),
    "terrain": (22, 0x98FB98),
    "sky": (23, 0x4682B4),
    "person": (24, 0xDC143C),
    "rider": (25, 0xFF0000),
    "car": (26, 0x00008E),
    "truck": (27, 0x000046),
    "bus": (28, 0x003C64),
    "train": (31, 0x005064),
    "motorcycle": (32, 0x0000E6),
    "bicycle": (33, 0x770B20),
}
LABEL_IDS = np.array([label_id for label_id, _ in CLASSES.values()], np.uint8)
TRAIN_IDS = np.full(256, IGNORE, np.uint8)
TRAIN_IDS[LABEL_IDS] = np.arange(len(CLASSES))
TREE = "leftImg8bit/SPLIT/CITY/*_leftImg8bit.png and gtFine/SPLIT/CITY/*_gtFine_labelIds.png"


class Cityscapes(Source):
    def __init__(self, config: Config) -> None:
        self.class_names, self.extra_labels = list(CLASSES), config.get("extra_labels")
        self.root = find_root(config["root"], lambda p: (p / "leftImg8bit").is_dir(), TREE)
        self.palette = np.zeros((256, 3), np.uint8)
        self.palette[: len(CLASSES)] = [list(colour.to_bytes(3, "big")) for _, colour in CLASSES.values()]

    def _mask(self, photo: Path, split: str) -> Path:
        frame, quality = photo.stem.removesuffix("_leftImg8bit"), "gtCoarse" if split == "train_extra" else "gtFine"
        folder = self.root / quality / split / photo.parent.name
        names = [f"{frame}_{quality}_labelIds.png", f"{frame}_{quality}_labelTrainIds.png"]
        if split == "train_extra" and self.extra_labels:
            folder, names = Path(self.extra_labels).expanduser() / photo.parent.name, [*names, f"{photo.stem}.png"]
        for name in names:
            if (folder / name).exists():
                return folder / name
        raise FileNotFoundError(f"{photo.name} has no mask: expected {folder / names[0]} or its labelTrainIds")

    def samples(self, split: str) -> list[Sample]:
        photos = sorted((self.root / "leftImg8bit" / split).glob("*/[!.]*_leftImg8bit.*"))
        if not photos:
            raise FileNotFoundError(f"{self.root} has no images of the split {split!r}; expected {TREE}")
        return [Sample(photo.stem, photo, None if split == "test" else self._mask(photo, split)) for photo in photos]

    def read_labels(self, path: Path) -> np.ndarray:
        labels = images.read_mask(path, np.zeros((0, 3), np.uint8))  # ids only: the colours do not name every id
        return labels if "labelTrainIds" in path.name else TRAIN_IDS[labels.clip(0, 255)]

    def write_prediction(self, path: Path, labels: np.ndarray) -> None:
        images.write_mask(path, LABEL_IDS[labels])
