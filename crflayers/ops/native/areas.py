"""The passes over the rows that keep areas. Each has a twin in `reference`, which documents it."""

import torch
from torch import Tensor

from ..reference.biases import last_step
from . import library as c
from .addresses import Addresses
from .buffers import empty


def _described(at: Addresses, rows: Tensor, weights: Tensor | None, biases: Tensor | None, kind: int) -> c.AreaRows:
    batch, points, labels = rows.shape
    arrays = at(rows, rows.shape), at(weights, (batch, points)), at(biases, (batch, labels))
    return c.AreaRows(*arrays, batch, points, labels, kind)


def count_labels(marginals: Tensor, mask: Tensor | None, offsets: Tensor) -> tuple[Tensor, Tensor]:
    at, (batch, points, labels) = Addresses(), marginals.shape
    sums, weights = marginals.new_empty(batch, 2, labels, dtype=torch.float64), empty((batch, points))
    results = at(sums, sums.shape, torch.float64), at(weights, weights.shape)
    c.call(
        "crf_count_labels", _described(at, marginals, None, offsets, 0), at(mask, weights.shape, torch.bool), *results
    )
    return sums, weights


def find_biases(scores: Tensor, areas: Tensor, weights: Tensor, start: Tensor, activation: int) -> Tensor:
    at, biases, shape = Addresses(), start.clone(memory_format=torch.contiguous_format), scores.shape[::2]
    given = (
        at(areas, shape, torch.float64),
        at(areas.new_full((), last_step(scores.dtype, scores.shape[1])), (), torch.float64),
    )
    c.call("crf_find_biases", _described(at, scores, weights, None, activation), *given, at(biases, shape))
    return biases


def biased_marginals(scores: Tensor, weights: Tensor, biases: Tensor, activation: int) -> Tensor:
    at, out = Addresses(), empty(scores.shape)
    c.call("crf_biased_marginals", _described(at, scores, weights, biases, activation), at(out, out.shape))
    return out


def bias_adjoint(marginals: Tensor, weights: Tensor, gradient: Tensor, activation: int) -> tuple[Tensor, Tensor]:
    at, (batch, _, labels) = Addresses(), marginals.shape
    sums = marginals.new_empty(batch, labels + 1, labels, dtype=torch.float64)
    described = _described(at, marginals, weights, None, activation)
    c.call("crf_bias_adjoint", described, at(gradient, marginals.shape), at(sums, sums.shape, torch.float64))
    return sums[:, 0], sums[:, 1:]


def shifted_adjoint(marginals: Tensor, weights: Tensor, shifts: Tensor, gradient: Tensor, activation: int) -> Tensor:
    at, out = Addresses(), empty(marginals.shape)
    described = _described(at, marginals, weights, shifts, activation)
    c.call("crf_shifted_adjoint", described, at(gradient, out.shape), at(out, out.shape))
    return out
