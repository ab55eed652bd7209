"""Builds the lattice. This waits for the device twice: for the range of the keys, and for the number of vertices."""

import math

import torch
import triton
from torch import Tensor

from ..reference import indexing as reference_indexing
from ..structures import MAX_FLOAT32_FEATURE, Lattice, feature_bounds
from .kernels import embedding, indexing, splat
from .launch import LANES, on_lanes


def embed(features: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    batch, dims, points = features.shape
    total, corners = batch * points, dims + 1
    residuals, ascending, weights = (features.new_empty(batch, points, corners) for _ in range(3))
    nearest, ranks = (torch.empty_like(weights, dtype=dtype) for dtype in (torch.int32, torch.uint8))
    excess, entries = nearest.new_empty(total), total * corners
    on_lanes(embedding.locate, total, features, mask, nearest, residuals, excess, total, points, CORNERS=corners)
    on_lanes(embedding.rank, entries, residuals, excess, nearest, ranks, ascending, entries, CORNERS=corners)
    on_lanes(embedding.weigh, entries, ascending, mask, weights, entries, CORNERS=corners)
    return nearest, ranks, weights


def embedding_adjoint(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    batch, points, corners = ranks.shape
    out, total = weight_gradient.new_empty(batch, corners - 1, points), batch * points
    on_lanes(embedding.embedding_adjoint, total, weight_gradient, ranks, out, total, points, CORNERS=corners)
    return out


def _bounds(features: Tensor, mask: Tensor | None, nearest: Tensor) -> Tensor:
    batch, points, corners = nearest.shape
    total = batch * points
    by_program = nearest.new_empty(triton.cdiv(total, LANES), corners, 2)
    on_lanes(indexing.measure, total, features, mask, nearest, by_program, total, points, CORNERS=corners)
    return by_program.amax(0)


def build_lattice(features: Tensor, mask: Tensor | None, as_pydensecrf: bool = False) -> Lattice:
    """The last argument has no effect: the stand-in, which gives it, never runs on a GPU."""
    features = features.contiguous()
    nearest, ranks, weights = embed(features, mask)
    (batch, points, corners), entries = weights.shape, weights.numel()
    bounds = _bounds(features, mask, nearest)
    (largest_feature, _), *digits = bounds.cpu().tolist()
    if largest_feature > MAX_FLOAT32_FEATURE:
        feature_bounds(features, mask)  # which refuses it
    last_key = batch * math.prod(below + above + indexing.MARGIN.value for below, above in digits)
    if last_key >= 2**61:
        return reference_indexing.index_vertices(nearest, ranks, weights, mask)  # it has keys of several words
    keys = nearest.new_empty(entries, dtype=torch.int32 if last_key < 2**32 else torch.int64)
    on_lanes(indexing.pack, entries, nearest, ranks, mask, bounds, keys, entries, points, batch, CORNERS=corners)
    return _numbered(*keys.sort(stable=True), bounds, ranks, weights)


def _numbered(sorted_keys: Tensor, order: Tensor, bounds: Tensor, ranks: Tensor, weights: Tensor) -> Lattice:
    changes = (sorted_keys[1:] != sorted_keys[:-1]).cumsum(0, dtype=torch.int32)
    count, entries, corners = int(changes[-1]) + 1, weights.numel(), weights.shape[-1]
    shapes = weights.shape, [entries], [count + 1], [2 + triton.cdiv(entries, splat.CHUNK.value)]
    vertices, sources, offsets, cells = map(changes.new_empty, shapes)
    source_weights, keys = weights.new_empty(entries), sorted_keys.new_empty(count)
    given, made = (sorted_keys, order, changes, weights), (vertices, sources, source_weights, offsets, cells, keys)
    on_lanes(indexing.number, entries, *given, *made, entries, count, CORNERS=corners)
    neighbours = changes.new_full((corners, 2, count), -1)
    on_lanes(indexing.link, count, keys, bounds, neighbours, count, count.bit_length(), CORNERS=corners)
    return Lattice(weights, vertices, ranks, sources, source_weights, offsets, neighbours, cells)
