"""Linear interpolation of logits to the size of the image, and its adjoint."""

import torch
from torch import Tensor

from ...devices import integer_device
from ..structures import Logits


def _taps(logits: Logits, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each point of the image along an axis: the source points before and after it, and the latter's share."""
    source, size = logits.values.shape[2 + axis], logits.size[axis]
    index = torch.arange(size, device=integer_device(logits.values.device))
    if logits.aligned:
        position, unit = index * (source - 1), index.new_full((), size - 1).clamp(min=1)
    else:
        position, unit = ((2 * index + 1) * source - size).clamp(min=0), index.new_full((), 2 * size)
    low, remainder = position // unit, position % unit
    high = (low + (remainder > 0)).minimum(index.new_full((), source - 1))
    # Halves of one point rather than a share of zero, which would turn minus infinity into NaN.
    share = (remainder.to(logits.values.dtype) / unit).where(high > low, 0.5)
    low, high, share = (tap.to(logits.values.device) for tap in (low, high, share))
    return low, high, share.view(-1, *[1] * (len(logits.size) - 1 - axis))


def upsampled(logits: Logits) -> Tensor:
    """(B,C,N)."""
    values = logits.values
    for axis in reversed(range(len(logits.size)) if logits.is_upsampled else ()):
        low, high, share = _taps(logits, axis)
        values = values.index_select(2 + axis, low) * (1 - share) + values.index_select(2 + axis, high) * share
    return values.flatten(2)


def upsampling_adjoint(logits: Logits, gradient: Tensor) -> Tensor:
    """From (B,C,N) to the shape of the logits."""
    gradient = gradient.unflatten(2, logits.size)
    for axis in range(len(logits.size)) if logits.is_upsampled else ():
        low, high, share = _taps(logits, axis)
        sums = gradient.new_zeros(*logits.values.shape[: 3 + axis], *logits.size[axis + 1 :])
        gradient = sums.index_add_(2 + axis, low, gradient * (1 - share)).index_add_(2 + axis, high, gradient * share)
    return gradient
