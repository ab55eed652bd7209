"""A chain's recursions, for (B,T,L) scores whose real steps come first. `domains.chain` has them in torch too."""

import torch
from torch import Tensor

from . import library as c
from .addresses import Addresses


def _described(at: Addresses, scores: Tensor, transitions: Tensor, lengths: Tensor) -> c.Chains:
    batch, steps, labels = scores.shape
    addresses = at(scores, scores.shape), at(transitions, (labels, labels))
    return c.Chains(*addresses, at(lengths.clamp(0, steps), [batch], torch.int64), batch, steps, labels)


def chain_sum_product(scores: Tensor, transitions: Tensor, lengths: Tensor, with_gradients: bool) -> list[Tensor]:
    """(B,) log Z; then, if asked, the (B,T,L) marginals and the (B,L,L) expected counts of the transitions."""
    at, shapes = Addresses(), [scores.shape[:1], scores.shape, (len(scores), *transitions.shape)]
    results = [scores.new_empty(shape) for shape in shapes[: 3 if with_gradients else 1]]
    addresses = [at(result, result.shape) for result in results] + [None] * (3 - len(results))
    c.call("crf_chain_sum_product", _described(at, scores, transitions, lengths), *addresses)
    return results


def chain_viterbi(scores: Tensor, transitions: Tensor, lengths: Tensor) -> Tensor:
    """(B,T) best labels, and -1 after each row's end."""
    at, paths = Addresses(), scores.new_empty(scores.shape[:2], dtype=torch.int64)
    c.call("crf_chain_viterbi", _described(at, scores, transitions, lengths), at(paths, paths.shape, torch.int64))
    return paths
