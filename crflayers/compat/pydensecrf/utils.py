"""Unary energies and features as (rows, points) float32 arrays."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_log = logging.getLogger(__name__)


class _OutOfRange(ValueError, AssertionError):
    """pydensecrf asserts these ranges, so its callers may catch either."""


def unary_from_softmax(sm: ArrayLike, scale: float | None = None, clip: float | None = 1e-5) -> np.ndarray:
    """−log of class-first probabilities, mixed with the uniform distribution by 1 − `scale`, and at least `clip`."""
    p = np.asarray(sm)
    p = p if p.dtype == np.float64 else p.astype(np.float32)
    if scale is not None:
        if not 0 < scale <= 1:
            raise _OutOfRange(f"scale must lie in (0, 1], got {scale}")
        p = scale * p + (1 - scale) / len(p)
    with np.errstate(divide="ignore"):
        return np.ascontiguousarray(-np.log(p if clip is None else p.clip(clip, 1)).reshape(len(p), -1), np.float32)


def unary_from_labels(labels: ArrayLike, n_labels: int, gt_prob: float, zero_unsure: bool = True) -> np.ndarray:
    """Each point has its class with probability `gt_prob`. With `zero_unsure`, v is class v − 1 and 0 is unknown."""
    if not 0 < gt_prob < 1:
        raise _OutOfRange(f"gt_prob must lie in (0, 1), got {gt_prob}")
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


def as_bandwidths(bandwidths: float | Sequence[float], count: int, name: str) -> np.ndarray:
    widths = np.asarray(bandwidths, np.float32).ravel()
    if len(widths) not in (1, count) or not (widths > 0).all():
        raise ValueError(f"{name} must be 1 or {count} positive numbers, got {bandwidths}")
    return np.broadcast_to(widths, count)


def _over(rows: np.ndarray, bandwidths: float | Sequence[float], name: str) -> np.ndarray:
    widths = as_bandwidths(bandwidths, len(rows), name)
    return np.ascontiguousarray(rows.reshape(len(rows), -1), np.float32) / widths[:, None]


def create_pairwise_gaussian(sdims: float | Sequence[float], shape: Sequence[int]) -> np.ndarray:
    """Row k is each point's index along axis k, over sdims[k]."""
    return _over(np.indices(tuple(shape), np.float32), sdims, "sdims")


def create_pairwise_bilateral(
    sdims: float | Sequence[float], schan: float | Sequence[float], img: ArrayLike, chdim: int = -1
) -> np.ndarray:
    """Positions, then channels over `schan`. As in pydensecrf, chdim=-1 means that there is no channel axis."""
    channels = np.asarray(img)[None] if chdim == -1 else np.moveaxis(np.asarray(img), chdim, 0)
    return np.concatenate([create_pairwise_gaussian(sdims, channels.shape[1:]), _over(channels, schan, "schan")])


def compute_unary(labels: ArrayLike, M: int, GT_PROB: float = 0.5) -> np.ndarray:
    _log.warning("compute_unary is deprecated; call unary_from_labels")
    return unary_from_labels(labels, M, GT_PROB)


def softmax_to_unary(sm: ArrayLike, GT_PROB: float = 1) -> np.ndarray:
    _log.warning("softmax_to_unary is deprecated; call unary_from_softmax")
    return unary_from_softmax(sm, None if GT_PROB == 1 else GT_PROB, clip=None)
