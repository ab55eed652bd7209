"""Numbers the lattice's vertices and finds their neighbours, by sorting packed keys.

With a the coordinates of a vertex in the basis of the blur axes, its digits are u_k = a_k − a_0.
A step along axis k ≥ 1 adds one to u_k; a step along axis 0 takes one from every digit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...devices import integer_device
from ..structures import Lattice, feature_bounds
from .embedding import embed


class _Word(NamedTuple):
    """A run of digits that fits in 62 bits, behind the rank of all the digits before it."""

    keys: Tensor  # the distinct values, ascending
    span: int
    strides: dict[int, int]  # per digit


def build_lattice(features: Tensor, mask: Tensor | None, as_pydensecrf: bool = False) -> Lattice:
    host = integer_device(features.device)
    values, mask = features.to(host), None if mask is None else mask.to(host)
    feature_bounds(values, mask)
    return Lattice(*(array.to(features.device) for array in index_vertices(*embed(values, mask, as_pydensecrf), mask)))


def index_vertices(nearest: Tensor, ranks: Tensor, weights: Tensor, mask: Tensor | None) -> Lattice:
    batch, points, corners = weights.shape
    keys, words = _pack_keys(nearest, ranks, mask)

    sorted_keys, order = keys.flatten().sort(stable=True)
    is_last = torch.cat([sorted_keys[1:] != sorted_keys[:-1], sorted_keys.new_ones(1, dtype=torch.bool)])
    ends = is_last.nonzero()[:, 0]
    words[-1] = words[-1]._replace(keys=sorted_keys[ends])
    numbers = (is_last.cumsum(0) - is_last.long()).int()
    point_of = order.div(corners, rounding_mode="floor").int()
    return Lattice(
        weights=weights,
        vertices=torch.empty_like(numbers).scatter_(0, order, numbers).view(batch, points, corners),
        ranks=ranks,
        sources=point_of.where(~is_last, point_of + torch.iinfo(torch.int32).min),
        source_weights=weights.flatten()[order],
        offsets=torch.cat([ends.new_zeros(1), ends + 1]).int(),
        neighbours=torch.stack([_neighbours(words, axis) for axis in range(corners)]),
        cells=torch.arange(2, dtype=torch.int32, device=ends.device) * len(ends),
    )


def _pack_keys(nearest: Tensor, ranks: Tensor, mask: Tensor | None) -> tuple[Tensor, list[_Word]]:
    """One int64 per entry, in the order of (image, u_1, ..., u_d). Masked points come last."""
    batch, _, corners = nearest.shape
    origins = nearest.long() - nearest[..., :1]
    lows, highs = torch.stack([origins.amin((0, 1)), origins.amax((0, 1))]).tolist()
    lowered_from = corners - 1 - torch.arange(corners, device=ranks.device)
    keys = torch.arange(batch, device=ranks.device)[:, None, None].expand_as(ranks)
    if mask is not None:
        keys, origins = keys.where(mask[..., None], batch), origins.where(mask[..., None], origins.new_tensor(lows))
    words: list[_Word] = []
    prefixes, span, strides = batch + 1, 1, dict[int, int]()
    for k in range(1, corners):
        size = highs[k] - lows[k] + 5  # corners differ from the origin by one, their neighbours by two
        if prefixes * span * size > 2**62:
            distinct, keys = keys.unique(return_inverse=True)
            words.append(_Word(distinct, span, strides))
            prefixes, span, strides = len(distinct), 1, {}
        lowered = (ranks[..., k, None] > lowered_from).long() - (ranks[..., :1] > lowered_from).long()
        if mask is not None:
            lowered = lowered * mask[..., None]
        keys = keys * size + (origins[..., k, None] - lows[k] + 2) - lowered
        span, strides = span * size, {digit: stride * size for digit, stride in strides.items()} | {k: 1}
    return keys, [*words, _Word(keys, span, strides)]


def _neighbours(words: list[_Word], axis: int) -> Tensor:
    """(2,M): the vertices one step down and one step up in key order, or -1."""
    parts, keys = [], words[-1].keys
    for word, earlier in zip(words[:0:-1], words[-2::-1], strict=True):
        parts.append(keys % word.span)
        keys = earlier.keys[keys // word.span]
    parts.append(keys)
    signs = torch.arange(-1, 2, 2, device=keys.device)[:, None]
    found = torch.zeros_like(signs)
    for word, part in zip(words, reversed(parts), strict=True):
        step = word.strides.get(axis, 0) if axis else sum(word.strides.values())
        wanted = found * word.span + part + signs * step
        place = torch.searchsorted(word.keys, wanted).clamp(max=len(word.keys) - 1)
        found = place.where((word.keys[place] == wanted) & (found >= 0), -1)
    return found.int()
