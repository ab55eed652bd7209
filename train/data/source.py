"""What a data set has to tell, and how its root is found."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crflayers.io import images

Config = Mapping[str, Any]


class Sample(NamedTuple):
    name: str
    image: Path
    mask: Path | None


class Source:
    class_names: list[str]
    palette = images.voc_palette()

    def samples(self, split: str) -> list[Sample]:
        raise NotImplementedError

    def read_labels(self, path: Path) -> np.ndarray:
        """Class indices, and 255 for pixels to ignore."""
        return images.read_mask(path, self.palette)

    def load(self, sample: Sample) -> tuple[np.ndarray, np.ndarray | None]:
        """The (H,W,3) uint8 image, lined up with its (H,W) labels."""
        image = images.read_image(sample.image)
        labels = None if sample.mask is None else self.read_labels(sample.mask)
        if labels is not None and labels.shape != image.shape[:2]:
            image = images.read_image(sample.image, upright=True)  # it may have been labelled after EXIF rotation
            if labels.shape != image.shape[:2]:
                raise ValueError(f"{sample.mask} is {labels.shape}, but {sample.image} is {image.shape[:2]}")
        return images.as_rgb8(image), labels

    def write_prediction(self, path: Path, labels: np.ndarray) -> None:
        images.write_mask(path, labels, self.palette)


def find_root(given: str | None, is_root: Callable[[Path], bool], tree: str) -> Path:
    """The given folder, or the one data set up to three levels below it or two above."""
    if not given:
        raise ValueError(f"give data.root=PATH, a folder with {tree}")
    root = Path(str(given)).expanduser().resolve()
    if not root.is_dir():
        raise FileNotFoundError(f"data.root {root} is not a folder; it should hold {tree}")
    for candidates in ([root], *(root.glob("*/" * depth) for depth in (1, 2, 3)), root.parents[:1], root.parents[1:2]):
        found = sorted(filter(is_root, candidates))
        found = [path for path in found if path.name == "VOC2012"] or found
        if len(found) > 1:
            raise ValueError(f"data.root {root} holds several data sets, such as {found[0]} and {found[1]}; name one")
        if found:
            return found[0]
    raise FileNotFoundError(f"found no data set at or near {root}; expected a folder with {tree}")


def lookup(files: Mapping[str, Path], name: str, where: object) -> Path:
    """A line of a split list may go on after the name."""
    for key in (name, name.replace(",", " ").split()[0]):
        if key in files:
            return files[key]
    raise FileNotFoundError(f"{name} is listed, but {where} has no file of that name")
