"""Cuts a large image or volume into overlapping tiles."""

import itertools
import math
import warnings
from collections.abc import Sequence

import torch

from ..layers.dense.layer import DenseCRF
from .resampling import Window

TILE_BYTES = 2 << 30
OVERLAP = 3.0  # in spatial bandwidths
MIN_TILE_PIXELS = 4096


def pixels_in_budget(classes: int, features: int, instances: int = 0) -> int:
    """Counts the solver's rows, and a lattice with one vertex for every second corner."""
    corners = features + 1
    return TILE_BYTES // (28 * classes + 16 * instances + corners * (48 + 4 * corners + 4 * classes))


def spatial_bandwidths(crf: DenseCRF) -> list[torch.Tensor]:
    """Of each kernel that has one: a single value, or one per axis."""
    return [reach(torch.empty(0)).flatten() for kernel in crf.kernels if (reach := kernel.reach()) is not None]


def _margins(crf: DenseCRF, spacing: Sequence[float]) -> list[int]:
    reaches = spatial_bandwidths(crf)
    widest = [max((float(sigma[axis % len(sigma)]) for sigma in reaches), default=0) for axis in range(len(spacing))]
    return [math.ceil(OVERLAP * sigma / step) + crf.iterations for sigma, step in zip(widest, spacing, strict=True)]


def _tile_counts(shape: Sequence[int], margins: Sequence[int], pixels: int) -> list[int] | None:
    """Cuts until a tile with its margins has at most `pixels`; None if tiles would be nearly all margin."""
    counts = [1] * len(shape)
    while True:
        cores = [math.ceil(size / count) for size, count in zip(shape, counts, strict=True)]
        padded = [min(size, core + 2 * margin) for size, core, margin in zip(shape, cores, margins, strict=True)]
        if math.prod(padded) <= pixels:
            return counts
        axis = max(range(len(shape)), key=lambda a: cores[a] / (margins[a] + 1))
        if cores[axis] <= 2 * margins[axis]:
            return None
        counts[axis] += 1


def plan_tiles(
    shape: Sequence[int], crf: DenseCRF, spacing: Sequence[float], pixels: int
) -> list[tuple[Window, Window]]:
    """Each tile's core, and its window with the margins."""
    if pixels < MIN_TILE_PIXELS:
        raise ValueError(f"a tile needs at least {MIN_TILE_PIXELS:,} pixels, got {pixels:,}")
    margins = wanted = _margins(crf, spacing)
    while (counts := _tile_counts(shape, margins, pixels)) is None:
        margins = [margin * 9 // 10 for margin in margins]
    if margins != wanted:
        warnings.warn(
            f"tiles of {pixels:,} pixels overlap by {margins} pixels rather than {wanted}, "
            "so labels near their borders "
            "may differ from the untiled result; raise `tile_pixels` or use smaller spatial bandwidths",
            stacklevel=2,
        )
    per_axis = []
    for size, margin, count in zip(shape, margins, counts, strict=True):
        cuts = itertools.pairwise(size * i // count for i in range(count + 1))
        per_axis.append([(slice(a, b), slice(max(a - margin, 0), min(b + margin, size))) for a, b in cuts])
    return [(tuple(p[0] for p in parts), tuple(p[1] for p in parts)) for parts in itertools.product(*per_axis)]
