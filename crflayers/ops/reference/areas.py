"""The passes over (B,N,L) rows that keep areas.

A label's area is the sum of its marginals times the points' (B,N) weights. Each label has one bias per image, which is
added to its scores at the points of positive weight. `steps` is a back end's own `activate` and its adjoint.
"""

from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import widest_float
from ..structures import ABSENT, SOFTMAX
from . import simplex

_STRETCH = 2048  # points


def _weighted_sum(rows: Tensor, weights: Tensor) -> Tensor:
    return (rows * weights[..., None]).sum(1, dtype=widest_float(rows.device))


def count_labels(marginals: Tensor, mask: Tensor | None, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """(B,2,L) sums and (B,N) weights. The sums are how often each label has the most marginal + offset, and its mass.

    Labels that tie share a point. A point has weight zero, and adds to no sum, if it is padding or prefers no label:
    all its mass lies evenly on two or more.
    """
    best = marginals.amax(-1, keepdim=True)
    ties = (marginals == best).sum(-1)
    counts = (ties < 2) | (ties * best[..., 0] < 1 - 1e-5)
    weights, shifted = (counts if mask is None else counts & mask).to(marginals.dtype), marginals + offsets[:, None]
    wins = (shifted == shifted.amax(-1, keepdim=True)).to(marginals.dtype)
    sums = _weighted_sum(wins, weights / wins.sum(-1)), _weighted_sum(marginals, weights)
    return torch.stack(sums, 1), weights


def biased_marginals(
    scores: Tensor, weights: Tensor, biases: Tensor, activation: int, steps: ModuleType = simplex
) -> Tensor:
    """A label that is ABSENT is so at every point."""
    applies = (weights > 0)[..., None] | (biases < ABSENT / 2)[:, None]
    return steps.activate(scores + biases[:, None] * applies, activation)


def _in_stretches(rows: Tensor) -> Tensor:
    return pad(rows, (0, 0, 0, -rows.shape[1] % _STRETCH)).unflatten(1, (-1, _STRETCH))


def _jacobian(marginals: Tensor, weights: Tensor, activation: int, precisely: bool = False) -> Tensor:
    """(B,L,L), of the areas by the biases. Its rows add up to zero, since the sum of the areas is fixed.

    One product over all the points loses three digits, which Newton's steps can bear, and a gradient cannot.
    """
    support = marginals if activation == SOFTMAX else marginals.sign()
    factors = support, support * (weights / support.sum(-1))[..., None]
    left, right = (_in_stretches(rows) if precisely else rows[:, None] for rows in factors)
    pairs = (left.mT @ right).sum(1, dtype=widest_float(marginals.device))
    pairs = (pairs + pairs.mT) / 2 * (1 - torch.eye(pairs.shape[-1], dtype=pairs.dtype, device=pairs.device))
    return pairs.sum(-1).diag_embed() - pairs


def measure_areas(
    scores: Tensor, weights: Tensor, biases: Tensor, activation: int, steps: ModuleType = simplex
) -> tuple[Tensor, Tensor]:
    """The areas that the biases give, and their Jacobian."""
    marginals = steps.activate(scores + biases[:, None], activation)
    return _weighted_sum(marginals, weights), _jacobian(marginals, weights, activation)


def bias_adjoint(
    marginals: Tensor, weights: Tensor, gradient: Tensor, activation: int, steps: ModuleType = simplex
) -> tuple[Tensor, Tensor]:
    """The gradient of the biases from that of the marginals, and the areas' Jacobian. Weights are 0 or 1."""
    of_scores = steps.activation_adjoint(marginals, gradient, activation)
    return _weighted_sum(of_scores, weights), _jacobian(marginals, weights, activation, precisely=True)


def shifted_adjoint(
    marginals: Tensor, weights: Tensor, shifts: Tensor, gradient: Tensor, activation: int, steps: ModuleType = simplex
) -> Tensor:
    """The activation's adjoint of gradient − weights · shifts, for (B,L) shifts."""
    return steps.activation_adjoint(marginals, gradient - weights[..., None] * shifts[:, None], activation)
