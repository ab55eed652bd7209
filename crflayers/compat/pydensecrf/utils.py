"""Unary energies and features as (rows, points) float32 arrays."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Bandwidths = Any  # a number, or a sequence of them
_log = logging.getLogger(__name__)


class _OutOfRange(ValueError, AssertionError):
    """pydensecrf asserts these ranges, so its callers may catch either."""


def unary_from_softmax(sm: ArrayLike, scale: float | None = None, clip: float | None = 1e-5) -> np.ndarray:
    """−log of class-first probabilities, mixed with the uniform distribution by 1 − `scale`, and at least `clip`."""
    p = np.asarray(sm)
    if scale is not None:
        if not 0 < scale <= 1:
            raise _OutOfRange(f"scale must lie in (0, 1], got {scale}")
        p = (scale * p).astype(np.float64) + (1 - scale) * (1 / len(p))
    with np.errstate(divide="ignore"):
        return np.ascontiguousarray(-np.log(p if clip is None else p.clip(clip, 1.0)).reshape(len(p), -1), np.float32)


def unary_from_labels(labels: ArrayLike, n_labels: int, gt_prob: float, zero_unsure: object = True) -> np.ndarray:
    """Each point has its class with probability `gt_prob`. With `zero_unsure`, v is class v − 1 and 0 is unknown."""
    if not 0 < gt_prob < 1:
        raise _OutOfRange(f"gt_prob must lie in (0, 1), got {gt_prob}")
    zero_unsure = bool(zero_unsure)
    classes = np.asarray(labels).astype(np.int64).ravel() - zero_unsure
    if classes.max(initial=0) >= n_labels:
        raise IndexError(
            f"label {classes.max() + zero_unsure} is too large for {n_labels} labels with zero_unsure={zero_unsure}"
        )
    energy = np.full((n_labels, len(classes)), -np.log((1 - gt_prob) / max(n_labels - 1, 1)), np.float32)
    energy[classes, np.arange(len(classes))] = -np.log(gt_prob)
    if zero_unsure:
        energy[:, classes == -1] = np.log(n_labels)
    return energy


def _over(rows: np.ndarray, bandwidths: Bandwidths, name: str) -> np.ndarray:
    """One number serves all rows. As in pydensecrf, a short list leaves the last rows as they are."""
    widths = list(bandwidths) if np.ndim(bandwidths) else [bandwidths] * len(rows)
    if len(widths) > len(rows) or not all(abs(width) > 0 for width in widths):
        raise ValueError(f"{name} must be at most {len(rows)} positive numbers, got {bandwidths}")
    features = np.array(rows, np.float32, order="C").reshape(len(rows), math.prod(rows.shape[1:]))
    for row, width in zip(features, widths, strict=False):
        row /= width
    return features


def create_pairwise_gaussian(sdims: Bandwidths, shape: Sequence[int]) -> np.ndarray:
    """Row k is each point's index along axis k, over sdims[k]. As in pydensecrf, a list sets the number of rows."""
    features = _over(np.indices(tuple(shape), np.float32), sdims, "sdims")
    return features.reshape(len(sdims), -1) if np.ndim(sdims) else features


def create_pairwise_bilateral(sdims: Bandwidths, schan: Bandwidths, img: ArrayLike, chdim: int = -1) -> np.ndarray:
    """Positions, then channels over `schan`. As in pydensecrf, chdim=-1 means that there is no channel axis."""
    channels = np.asarray(img)[None] if chdim == -1 else np.moveaxis(np.asarray(img), chdim, 0)
    positions = _over(np.indices(channels.shape[1:], np.float32), sdims, "sdims")
    return np.concatenate([positions, _over(channels, schan, "schan")])


def _create_pairwise_gaussian_2d(sx: float, sy: float, shape: Sequence[int]) -> np.ndarray:
    return create_pairwise_gaussian((sx, sy), shape[:2])


def _create_pairwise_bilateral_2d(sx: float, sy: float, sr: float, sg: float, sb: float, img: ArrayLike) -> np.ndarray:
    return create_pairwise_bilateral((sx, sy), (sr, sg, sb), np.asarray(img)[..., :3], 2)


def compute_unary(labels: ArrayLike, M: int, GT_PROB: float = 0.5) -> np.ndarray:
    _log.warning("compute_unary is deprecated; call unary_from_labels")
    return unary_from_labels(labels, M, GT_PROB)


def softmax_to_unary(sm: ArrayLike, GT_PROB: float = 1) -> np.ndarray:
    _log.warning("softmax_to_unary is deprecated; call unary_from_softmax")
    return unary_from_softmax(sm, None if GT_PROB == 1 else GT_PROB, clip=None)
