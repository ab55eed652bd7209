"""Pairs image files with prediction files, and loads a pair so that the two line up."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io import arrays, images
from ..io.folders import files_by_stem, match_files, normalized, read_names
from ..io.label_code import Ambiguity, Convention, decide, survey
from ..io.masks import read_stored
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
    is_single = not sources[0].is_dir()
    photos = {normalized(arrays.stem_of(sources[0])): sources[0]} if is_single else files_by_stem(sources[0])
    if not photos:
        raise ValueError(f"{sources[0]} holds no image or array")
    others = [
        dict.fromkeys(photos, source)
        if is_single and not source.is_dir()
        else match_files(photos, files_by_stem(source))
        for source in sources[1:]
    ]
    stems = photos if names is None or is_single else read_names(names)
    return {stem: [files.get(stem) for files in (photos, *others)] for stem in stems}


class Truths:
    """Reads true masks. All of them together decide what their values mean, as in a training set."""

    def __init__(self, paths: Iterable[Path], ignore: int | None) -> None:
        self.ignore = 255 if ignore is None else ignore
        masks, given = survey(paths), Convention(None if ignore is None else [ignore], first_label=0)
        self.code = cache(lambda classes: decide(masks, classes, given))

    def read(self, path: Path, case: Case) -> Tensor:
        mask = read_stored(path)
        if mask.values.shape != case.prediction.shape:
            raise ValueError(f"{path} is {mask.values.shape}, but its image is {case.prediction.shape}")
        try:
            code = self.code(case.prediction.classes)
        except Ambiguity as error:
            remedy = "save the masks with one palette" if error.option == "palette" else "give --ignore-index 255"
            raise ValueError(f"{error}; {remedy}") from None
        return torch.from_numpy(code.decode(mask, path, self.ignore))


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
