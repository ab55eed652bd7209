"""Pairs image files with prediction files, and loads a pair so that the two line up."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..io import arrays, images
from ..io.folders import files_by_stem, read_names
from ..metrics import checked_labels
from .prediction import Prediction
from .refine import channels_last

EXIF_MODES = ("auto", "apply", "ignore")


class Case(NamedTuple):
    image: np.ndarray  # (*spatial, channels)
    prediction: Prediction
    spacing: list[float] | None


def pair_files(sources: list[Path], names: Path | None = None) -> dict[str, list[Path | None]]:
    """By name: the image, then its file in each other source, or None. Sources are all files or all folders."""
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"{source}: no such file or folder")
    if not sources[0].is_dir():
        stem = arrays.stem_of(sources[0])
        return {stem: [files_by_stem(source).get(stem) if source.is_dir() else source for source in sources]}
    folders = [files_by_stem(source) for source in sources]
    if not folders[0]:
        raise ValueError(f"{sources[0]} holds no image or array")
    return {
        stem: [folder.get(stem) for folder in folders] for stem in (folders[0] if names is None else read_names(names))
    }


def read_truth(path: Path, case: Case, ignore: int) -> Tensor:
    """With two classes, a mask of only 0 and 255 is background and foreground."""
    labels = arrays.read_array(path)[0] if arrays.suffix_of(path) in arrays.SUFFIXES else images.read_mask(path)
    if labels.shape != case.prediction.shape:
        raise ValueError(f"{path} is {labels.shape}, but its image is {case.prediction.shape}")
    if case.prediction.classes == 2 and np.isin(labels, (0, 255)).all():
        labels = labels > 0
    return checked_labels(labels, case.prediction.classes, ignore, path)


def canvas_of(extras: dict[str, np.ndarray]) -> list[int] | None:
    """Cached logits that name their image's `size` cover a padded canvas: by default DeepLab's 513×513."""
    if "size" not in extras:
        return None
    return [int(side) for side in extras.get("canvas", np.maximum(extras["size"], 513))]


def _read_photograph(path: Path, prediction_shape: tuple[int, ...], exif: str) -> np.ndarray:
    """As the network saw it. Where the rotation swaps height and width, the prediction's shape tells."""
    turn = images.orientation(path)
    stored = images.read_image(path, upright=exif == "apply")
    if exif != "auto" or turn == 1:
        return stored
    height, width = stored.shape[:2]
    sizes = [size for size in prediction_shape if size > 1]
    pairs = {tuple(sizes[:2]), tuple(sizes[-2:])}
    if turn >= 5 and height != width:
        for upright, (a, b) in ((False, (height, width)), (True, (width, height))):
            if any(len(pair) == 2 and abs(pair[0] / a * b / pair[1] - 1) < 0.05 for pair in pairs):
                return images.read_image(path, upright=upright)
    raise ValueError(
        f"{path} has an EXIF rotation: say whether the network saw it applied (--exif apply) or not (--exif ignore)"
    )


def load_case(
    image_path: Path, prediction_path: Path, *, spacing: list[float] | None = None, exif: str = "auto", **options: Any
) -> Case:
    """`options` go to Prediction."""
    extras: dict[str, np.ndarray] = {}
    if arrays.suffix_of(prediction_path) in arrays.SUFFIXES:
        scores, extras = arrays.read_array(prediction_path)
    else:
        scores = images.read_mask(prediction_path)
    if arrays.suffix_of(image_path) in arrays.SUFFIXES:
        image, header = arrays.read_array(image_path)
        if spacing is None and "spacing" in header:
            spacing = header["spacing"].tolist()
        axes = None if spacing is None else len(spacing)
    else:
        image, axes = _read_photograph(image_path, tuple(extras.get("size", scores.shape)), exif), 2
    try:
        image = channels_last(image, scores.shape, axes)
        if "size" in extras and tuple(extras["size"]) != image.shape[:-1]:
            raise ValueError(f"the logits are for an image of {extras['size'].tolist()}, not {list(image.shape[:-1])}")
        return Case(image, Prediction(scores, image.shape[:-1], canvas=canvas_of(extras), **options), spacing)
    except ValueError as error:
        raise ValueError(f"{prediction_path}: {error}") from None
