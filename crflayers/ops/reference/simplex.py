"""Maps from scores to the simplex, along the last axis, and their adjoints."""

import torch
from torch import Tensor

from ..structures import IDENTITY, SOFTMAX


def activate(scores: Tensor, activation: int) -> Tensor:
    if activation == IDENTITY:
        return scores
    if activation == SOFTMAX:
        return scores.softmax(-1)
    # The threshold τ with Σ max(s − τ, 0) = 1 is the largest of (sum of the k best − 1) / k.
    scores = scores - scores.amax(-1, keepdim=True)
    sizes = torch.arange(1, scores.shape[-1] + 1, device=scores.device)
    thresholds = (scores.sort(-1, descending=True).values.cumsum(-1) - 1) / sizes
    return (scores - thresholds.amax(-1, keepdim=True)).clamp(min=0)


def activation_adjoint(output: Tensor, gradient: Tensor, activation: int, gain: Tensor | None = None) -> Tensor:
    """Times `gain`. Both Jacobians are diag(w) − wwᵀ/Σw: w is a softmax's output, or a projection's support."""
    weights = output if activation == SOFTMAX else torch.where(output > 0, 1, output)
    result = weights * (gradient - (weights * gradient).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True))
    return result if gain is None else result * gain
