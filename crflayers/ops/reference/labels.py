"""Between a network's (B,C,N) logits and the solvers' (B,N,labels) rows, optionally for some labels only."""

import math

import torch
from torch import Tensor

from ..structures import IMPOSSIBLE, Selection


def log_prior(logits: Tensor) -> Tensor:
    """Finite log-probabilities, (B,C,N)."""
    return logits.log_softmax(1).clamp(min=IMPOSSIBLE)


def log_posterior(prior: Tensor, result: Tensor, result_is_scores: bool, skip: bool) -> Tensor:
    """(B,C,N) log x*, or log ½(x* + x⁰) with `skip`. An exact zero gives the log of the least normal number."""
    tiny = torch.finfo(result.dtype).tiny
    if result_is_scores:
        posterior = result.log_softmax(1)
        return torch.logaddexp(posterior, prior) - math.log(2) if skip else posterior
    if not skip:
        return result.clamp(min=tiny).log()
    return torch.where(result <= 0, prior, (result + prior.exp()).clamp(min=tiny).log()) - math.log(2)


def restore_impossible(log_probs: Tensor, logits: Tensor) -> Tensor:
    return log_probs.masked_fill(logits.isneginf() & ~log_probs.isnan(), -math.inf)


def label_ratios(logits: Tensor, mask: Tensor | None) -> Tensor:
    """(2,C): each label's probability over the best label's; its maximum and its sum of squares in one image."""
    ratios = (logits - logits.amax(1, keepdim=True)).exp().nan_to_num(1)
    if mask is not None:
        ratios = ratios * mask[:, None]
    return torch.stack([ratios.amax((0, 2)), ratios.square().sum((0, 2))])


def gather_labels(logits: Tensor, selection: Selection) -> tuple[Tensor, Tensor]:
    """The selected labels' log-probabilities and probabilities, for one image."""
    prior = log_prior(logits)
    scores = prior[:, selection.kept]
    if selection.has_rest:
        others = prior.index_fill(1, selection.kept, -math.inf) / selection.temperature
        scores = torch.cat([scores, others.logsumexp(1, keepdim=True) * selection.temperature], dim=1)
    scores = scores.mT.contiguous()
    return scores, scores.exp()


def scatter_labels(logits: Tensor, selection: Selection, result: Tensor, result_is_scores: bool, skip: bool) -> Tensor:
    """Log-probabilities like `logits`. The other labels have received no message."""
    prior = log_prior(logits)
    full = prior / selection.temperature if result_is_scores else torch.zeros_like(prior)
    full[:, selection.kept] = result.mT[:, : len(selection.kept)]
    return restore_impossible(log_posterior(prior, full, result_is_scores, skip), logits)
