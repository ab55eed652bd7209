"""PASCAL VOC 2012, with the extra training masks of SBD."""

from pathlib import Path

import numpy as np

from crflayers.io.folders import files_by_stem, read_names

from .source import Config, Sample, Source, find_root, lookup

CLASSES = (
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse motorbike person "
    "pottedplant sheep sofa train tvmonitor"
)
TREE = "JPEGImages/, SegmentationClass/ and ImageSets/Segmentation/{train,val}.txt"


class VOC(Source):
    def __init__(self, config: Config) -> None:
        self.class_names, self.sbd = CLASSES.split(), config.get("sbd")
        self.root = find_root(
            config["root"], lambda p: (p / "JPEGImages").is_dir() and (p / "ImageSets").is_dir(), TREE
        )

    def _list(self, split: str) -> Path:
        return self.root / "ImageSets" / "Segmentation" / f"{split}.txt"

    def _extra_masks(self) -> tuple[dict[str, Path], dict[str, Path]]:
        """The masks of SegmentationClassAug or of SBD, and the images that SBD brings."""
        if self.sbd is None and (self.root / "SegmentationClassAug").is_dir():
            return files_by_stem(self.root / "SegmentationClassAug"), {}
        nearby = (folder / "benchmark_RELEASE" for folder in (self.root, *self.root.parents[:2]))
        given = self.sbd or next(filter(Path.is_dir, nearby), None)
        if given is None:
            raise FileNotFoundError(
                f"trainaug needs {self.root / 'SegmentationClassAug'}, or data.sbd=PATH; or use data.train_split=train"
            )
        sbd = find_root(str(given), lambda p: (p / "cls").is_dir(), "SBD's cls/ and img/")
        return files_by_stem(sbd / "cls", [".mat"]), files_by_stem(sbd / "img") if (sbd / "img").is_dir() else {}

    def samples(self, split: str) -> list[Sample]:
        photos, folder = files_by_stem(self.root / "JPEGImages"), self.root / "SegmentationClass"
        masks = files_by_stem(folder) if folder.is_dir() else {}
        if split == "trainaug":
            extra, more_photos = self._extra_masks()
            photos, masks = more_photos | photos, extra | masks
        if split == "trainaug" and not self._list(split).exists():
            names = sorted({*read_names(self._list("train")), *extra} - {*read_names(self._list("val"))})
        else:
            names = read_names(self._list(split))
        found = [lookup(photos, name, self.root / "JPEGImages") for name in names]
        return [
            Sample(photo.stem, photo, None if split == "test" else lookup(masks, photo.stem, folder)) for photo in found
        ]

    def read_labels(self, path: Path) -> np.ndarray:
        if path.suffix != ".mat":
            return super().read_labels(path)
        from scipy.io import loadmat

        try:
            return loadmat(path)["GTcls"]["Segmentation"][0, 0]
        except Exception as error:  # scipy has no one exception for a damaged file
            raise ValueError(f"cannot read {path} as an SBD mask: {error}") from None
