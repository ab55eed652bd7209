"""Writes a refinement in the form that its input had: with its values, palette and place in the world."""

from pathlib import Path

import numpy as np

from ..io import images
from ..io.files import atomic_path
from ..io.formats import nifti, tiff
from ..io.palettes import voc_palette
from ..io.pictures import overlay, sheet, write_picture
from ..io.suffixes import ARRAYS, NIFTI, TIFF, stem_of, suffix_of
from .cases import Case
from .refine import Refinement

SUFFIXES = (".png", *TIFF, ".npy", *NIFTI)
PICTURE_SIDE = 800


def usual_suffix(image: Path, kind: str) -> str:
    """Of the result for an image, unless that is a volume or on a map; `is_for_tiff` tells once it is read."""
    suffix = suffix_of(image)
    if suffix in NIFTI:
        return suffix
    return ".npy" if suffix in ARRAYS or kind == "instances" else ".png"


def is_on_a_map(case: Case) -> bool:
    return case.place is not None and isinstance(case.place.header, list)


def is_for_tiff(image: Path, case: Case) -> bool:
    return suffix_of(image) not in ARRAYS and (is_on_a_map(case) or len(case.prediction.shape) == 3)


def picture_path(output: Path) -> Path:
    return output.with_name(f"{stem_of(output)}.compare.png")


def probabilities_path(output: Path) -> Path:
    suffix = output.name[len(stem_of(output)) :]
    return output.with_name(f"{stem_of(output)}.probabilities{'.npy' if suffix_of(output) == '.png' else suffix}")


def _write_array(path: Path, array: np.ndarray, case: Case, **of_labels: np.ndarray | int | None) -> None:
    """`array` is (*spatial) or (channels, *spatial)."""
    has_channels = array.ndim > len(case.prediction.shape)
    with atomic_path(path) as temporary:
        if suffix_of(path) in NIFTI:
            if has_channels:
                array = np.moveaxis(array, 0, -1).reshape(*case.prediction.shape, *[1] * (4 - array.ndim), -1)
            nifti.write(temporary, array, case.place)
        elif suffix_of(path) in TIFF:
            axes = "C" * has_channels + "ZYX"[has_channels - array.ndim :]
            tiff.write(temporary, array, axes, case.place, **of_labels)  # type: ignore[arg-type]
        else:
            with temporary.open("wb") as file:
                np.save(file, array)


def _palette(case: Case) -> np.ndarray | None:
    meaning = case.prediction.meaning
    if meaning.foreground != 1:
        return None
    palette = voc_palette()
    if meaning.palette is not None:
        palette[: len(meaning.palette)] = meaning.palette[:256]
    return palette


def write_labels(path: Path, case: Case, result: Refinement) -> None:
    """Pixels at which the prediction has no data get the largest value of the result's type."""
    meaning, labels, no_data = case.prediction.meaning, result.labels, None
    if meaning.foreground != 1:
        labels = labels * np.min_scalar_type(meaning.foreground).type(meaning.foreground)
    if (missing := case.prediction.missing()) is not None:
        dtype = np.min_scalar_type(max(case.prediction.classes, meaning.foreground + 1))
        no_data = int(np.iinfo(dtype).max)
        labels = np.where(missing, dtype.type(no_data), labels.astype(dtype))
    if suffix_of(path) != ".png":
        _write_array(path, labels, case, table=None if meaning.palette is None else _palette(case), no_data=no_data)
    elif labels.ndim != 2:
        raise ValueError(f"{path}: a volume or a stack cannot be a PNG; use .tif, .npy or .nii.gz")
    else:
        images.write_mask(path, labels, _palette(case), case.turn)


def write_probabilities(path: Path, case: Case, result: Refinement) -> None:
    assert result.probabilities is not None
    _write_array(path, result.probabilities, case)


def write_comparison(path: Path, case: Case, result: Refinement) -> None:
    """Of a volume, the slice that changed most. Of instances, the last one at each pixel."""
    image, before, after = case.image, result.before, result.labels
    if case.prediction.instances is not None:
        numbers = np.arange(1, len(after) + 1, dtype=np.uint16).reshape(-1, *[1] * (after.ndim - 1))
        before, after = (before * numbers).max(0), (after * numbers).max(0)
    if after.ndim == 3:
        index = int((before != after).sum((1, 2)).argmax())
        image, before, after = image[index], before[index], after[index]
    step = -(-max(after.shape) // PICTURE_SIDE)
    image, before, after = (np.asarray(array[::step, ::step]) for array in (image, before, after))
    low, high = float(image.min()), float(image.max())
    photo = images.as_rgb8(image, None if image.dtype == np.uint8 else (low, max(high, low + 1e-6 * (1 + abs(low)))))
    changes = np.where((before != after)[..., None], np.array([255, 220, 0], np.uint8), photo // 3)
    panels = [photo, overlay(photo, before, _palette(case)), overlay(photo, after, _palette(case)), changes]
    write_picture(path, sheet(["image", "before", "after", "changed"], [panels]))
