"""Losses of (B,C,H,W) scores. Ignored pixels and padding count for nothing."""

from torch import Tensor
from torch.nn import functional

from crflayers.metrics import IGNORE


def cross_entropy(scores: Tensor, target: Tensor) -> Tensor:
    """Zero, rather than NaN, for a crop without a labelled pixel."""
    total = functional.cross_entropy(scores.float(), target, ignore_index=IGNORE, reduction="sum")
    return total / (target != IGNORE).sum().clamp(min=1)


def soft_iou(scores: Tensor, target: Tensor) -> Tensor:
    """1 − the mean IoU of the probabilities over the classes in the batch, small ones counting less.

    Unlike cross-entropy it is bounded, so the network's confident mistakes, which a CRF cannot
    mend, do not drive the CRF's weights down.
    """
    labelled, classes = target != IGNORE, scores.shape[1]
    probabilities = scores.float().softmax(1) * labelled[:, None]
    truth = target.where(labelled, 0)
    hits, sizes = (
        probabilities.new_zeros(classes).index_add(0, truth.flatten(), values.flatten())
        for values in (probabilities.gather(1, truth[:, None]), labelled.float())
    )
    unions = sizes + probabilities.sum((0, 2, 3)) - hits
    return ((unions - hits) / (unions + 0.02 * sizes.sum() + 1) * (sizes > 0)).sum() / (sizes > 0).sum().clamp(min=1)


LOSSES = {"cross_entropy": cross_entropy, "soft_iou": soft_iou}
