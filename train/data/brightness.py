"""Brings an image of any depth to the 8-bit RGB that the networks take, on one scale for the whole data set."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from crflayers.io.images import as_rgb8, colours_of, likely_white
from crflayers.io.raster import Raster

_REMEDY = "give the values of black and white as data.image_range=[LOW,HIGH]"


def as_photograph(raster: Raster, image_range: float | Sequence[float] | None, path: Path) -> np.ndarray:
    """(H,W,3) uint8."""
    if raster.axes != "YXC":
        raise ValueError(f"{path} is a stack of {raster.values.shape}, but training takes 2D pictures")
    image = colours_of(raster)
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        raise ValueError(f"{path} holds NaN or infinity")
    if image.shape[-1] not in (1, 3):
        used = "first three" if image.shape[-1] > 3 else "first"
        warnings.warn(f"of images with {image.shape[-1]} bands, the network sees only the {used}", stacklevel=1)
    if image_range is not None:
        low, high = image_range if isinstance(image_range, Sequence) else (0, image_range)
        return as_rgb8(image, (low, high))
    if raster.white is not None:
        return as_rgb8(image, (0, raster.white))
    is_in_unit_range = image.dtype.kind in "bf" and image.min() > -0.05 and image.max() < 1.05
    if image.dtype.type not in (np.uint8, np.uint16) and not is_in_unit_range:
        raise ValueError(f"{path} holds {image.dtype.name} from {image.min():g} to {image.max():g}; {_REMEDY}")
    if (likely_white(image) or np.inf) < 4096:
        warnings.warn(f"some 16-bit images use at most 12 bits, and are nearly black; {_REMEDY}", stacklevel=1)
    return as_rgb8(image)
