"""Cityscapes, with its 19 evaluated classes."""

from pathlib import Path

import numpy as np

from crflayers.io import images
from crflayers.io.label_code import Convention, decide
from crflayers.io.masks import Mask
from crflayers.metrics import IGNORE

from .layout import find_root, given_root
from .source import Config, Sample, Source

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
PARTS = ("leftImg8bit", "gtFine", "gtCoarse")


def _folders(root: Path, *parts: str) -> list[Path]:
    """Directly below the root, or in the folder that unpacking one of the zips made, such as gtFine_trainvaltest."""
    zips = [folder for part in PARTS for folder in sorted(root.glob(f"{part}*"))]
    return [path for folder in (root, *zips) if (path := folder.joinpath(*parts)).is_dir()]


def _is_root(path: Path) -> bool:
    is_one_zip = path.name.startswith(f"{PARTS[0]}_") and not (path / "gtFine").is_dir()
    return bool(_folders(path, "leftImg8bit")) and not is_one_zip


class Cityscapes(Source):
    root: Path

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if self.convention != Convention(ignored_colours=[]):
            raise ValueError("Cityscapes has its own labels: use data=folder for another palette or ignore index")
        self.class_names, self.extra_labels = list(CLASSES), config.get("extra_labels")
        self.palette = np.zeros((256, 3), np.uint8)
        self.palette[: len(CLASSES)] = [list(colour.to_bytes(3, "big")) for _, colour in CLASSES.values()]
        self.code = decide({}, len(CLASSES), self.convention)

    def find_root(self, *, climb: bool) -> Path:
        given = given_root(self.config["root"], TREE)
        zips = [folder.name for folder in (given, given.parent) if folder.name.startswith(PARTS)]
        return find_root(given, _is_root, TREE, zips * climb)

    def _mask(self, photo: Path, quality: str, folders: list[Path]) -> Path:
        """Where it should be, if it is nowhere."""
        frame = photo.stem.removesuffix("_leftImg8bit")
        names = [f"{frame}_{quality}_labelIds.png", f"{frame}_{quality}_labelTrainIds.png"]
        names += [f"{photo.stem}.png"] * bool(self.extra_labels and quality == "gtCoarse")
        paths = [folder / photo.parent.name / name for folder in folders for name in names]
        return next(filter(Path.exists, paths), paths[0])

    def samples(self, split: str) -> list[Sample]:
        folders = _folders(self.root, "leftImg8bit", split)
        photos = sorted(folders[0].glob("*/[!.]*_leftImg8bit.*")) if folders else []
        if not photos:
            raise FileNotFoundError(f"{self.root} has no images of the split {split!r}; expected {TREE}")
        quality = "gtCoarse" if split == "train_extra" else "gtFine"
        masks = [] if split == "test" else _folders(self.root, quality, split)
        if split == "train_extra" and self.extra_labels:
            masks = [Path(self.extra_labels).expanduser()]
        return [Sample(photo.stem, photo, self._mask(photo, quality, masks) if masks else None) for photo in photos]

    def meaning(self) -> str:
        return ""

    def read_stored(self, path: Path) -> Mask:
        labels = images.read_mask(path, np.zeros((0, 3), np.uint8))  # ids only: the colours do not name every id
        return Mask(labels if "labelTrainIds" in path.name else TRAIN_IDS[labels.clip(0, 255)])

    def write_prediction(self, path: Path, labels: np.ndarray, turn: int = 1) -> None:
        images.write_mask(path, LABEL_IDS[labels], turn=turn)
