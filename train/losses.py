"""Losses of (B,C,H,W) scores. Ignored pixels and padding count for nothing."""

from torch import Tensor
from torch.nn import functional

from crflayers.metrics import IGNORE


def cross_entropy(scores: Tensor, target: Tensor) -> Tensor:
    """Zero, rather than NaN, for a crop without a labelled pixel."""
    total = functional.cross_entropy(scores.float(), target, ignore_index=IGNORE, reduction="sum")
    return total / (target != IGNORE).sum().clamp(min=1)


LOSSES = {"cross_entropy": cross_entropy}
