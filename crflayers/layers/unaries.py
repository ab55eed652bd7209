"""Logits from hard labels."""

import math

import torch
from torch import Tensor


def logits_from_labels(
    labels: Tensor, num_classes: int, confidence: float = 0.7, *, ignore_index: int | None = None
) -> Tensor:
    """(B,C,*spatial) log-probabilities from (B,*spatial) labels, of which 0 is a class like any other.

    The given class gets `confidence`, and the others share the rest. Pixels equal to `ignore_index`
    are unknown: every class is equally likely. With `num_classes=1`, a 0/1 mask gives log-odds.
    """
    labels, classes = torch.as_tensor(labels), max(num_classes, 2)
    if not 1 / classes < confidence <= 1:
        raise ValueError(f"confidence must be above chance ({1 / classes:.3g}) and at most 1, got {confidence}")
    if labels.dim() < 2:
        raise ValueError(f"labels must be (B,*spatial), got {tuple(labels.shape)}")
    if labels.is_floating_point() and (labels != labels.round()).any():
        raise ValueError("labels must be whole numbers; for probabilities, take their logarithm instead")
    labels = labels.long()[:, None]
    known = torch.ones_like(labels, dtype=torch.bool) if ignore_index is None else labels != ignore_index
    if (wrong := known & ((labels < 0) | (labels >= classes))).any():
        raise ValueError(
            f"label {int(labels[wrong][0])} is not in 0 to {classes - 1}; if it means unknown, make it the ignore index"
        )
    chosen = labels == torch.arange(classes, device=labels.device).view(-1, *[1] * (labels.dim() - 2))
    other = math.log((1 - confidence) / (classes - 1)) if confidence < 1 else -math.inf
    # Log-odds of +inf would be an overflow to the layer.
    other = max(other, -30) if num_classes == 1 else other
    logits = torch.where(chosen, math.log(confidence), other).where(known, -math.log(classes))
    return logits.diff(dim=1) if num_classes == 1 else logits
