"""Masks as their files hold them. `crflayers.io.label_code` decides what the values mean."""

from typing import NamedTuple

import numpy as np

from . import arrays, images
from .files import PathSpec


class Mask(NamedTuple):
    values: np.ndarray  # whole numbers, or colours as 0xRRGGBB
    is_colour: bool = False
    table: np.ndarray | None = None  # the colour of each number, in a file with a palette


class Contents(NamedTuple):
    """The distinct values of a Mask."""

    values: list[int]
    is_colour: bool
    colours: list[int] | None  # of the values, in a file with a palette


def read_stored(path: PathSpec) -> Mask:
    if arrays.suffix_of(path) not in arrays.SUFFIXES:
        return Mask(*images.read_values(path))
    array = np.asarray(arrays.read_array(path)[0])
    if array.dtype.kind == "f" and not (np.isfinite(array).all() and (array == array.round()).all()):
        raise ValueError(f"{path} holds fractions, not labels")
    return Mask(array.astype(np.uint8 if array.dtype in (bool, np.uint8) else np.int64))


def distinct(values: np.ndarray) -> np.ndarray:
    return np.bincount(values.ravel()).nonzero()[0] if values.dtype == np.uint8 else np.unique(values)


def contents_of(mask: Mask) -> Contents:
    values = distinct(mask.values)
    return Contents(values.tolist(), mask.is_colour, None if mask.table is None else mask.table[values].tolist())
