"""The `triton` back end, for float32 on CUDA and ROCm. Importing it fails if Triton is absent.

Each function has a twin of the same name in `reference`, which documents it. Every launch covers
the whole batch. Only `build_lattice` waits for the device, to learn the sizes of its arrays.
"""

import math

import torch
import triton
from torch import Tensor

from ..reference import filtering, indexing, label_ratios
from ..reference.filtering import correlation, mixed
from ..structures import IDENTITY, Grid, Lattice, Message, Weighting, feature_scales, slice_gain
from .kernels import embedding, simplex
from .kernels import lattice as lattice_kernels
from .kernels import message as message_kernels
from .launch import MAX_COLUMNS, KernelFailure, on_lanes, on_tiles
from .rows import gather, gather_adjoint, scatter, scatter_adjoint, scatter_labels

description = f"Triton {triton.__version__}"

__all__ = ["KernelFailure", "gather", "gather_adjoint", "label_ratios", "scatter", "scatter_adjoint", "scatter_labels"]


def _embed(features: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    batch, dims, points = features.shape
    total, corners = batch * points, dims + 1
    residuals, ascending, weights = (features.new_empty(batch, points, corners) for _ in range(3))
    nearest, ranks = (torch.empty_like(weights, dtype=dtype) for dtype in (torch.int32, torch.uint8))
    excess, scales, entries = features.new_empty(total), feature_scales(dims, features), total * corners
    on_lanes(
        embedding.locate, total, features, mask, scales, nearest, residuals, excess, total, points, dims, 1 / corners
    )
    on_lanes(embedding.rank, entries, residuals, excess, nearest, ranks, ascending, entries, corners, 1 / corners)
    on_lanes(embedding.weigh, entries, ascending, mask, weights, entries, corners)
    return nearest, ranks, weights


def build_lattice(features: Tensor, mask: Tensor | None) -> Lattice:
    return indexing.build_lattice(features, mask, _embed)


def embedding_adjoint(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    batch, points, corners = ranks.shape
    out, scales = weight_gradient.new_empty(batch, corners - 1, points), feature_scales(corners - 1, weight_gradient)
    on_lanes(
        embedding.embedding_adjoint,
        batch * points,
        weight_gradient,
        ranks,
        scales,
        out,
        batch * points,
        points,
        corners - 1,
    )
    return out


def _blurred(lattice: Lattice, values: Tensor, pre: Tensor | None, transposed: bool) -> Tensor:
    if len(lattice.source_weights) == 0:
        raise ValueError("this lattice was built by the native back end; run the backward pass on the same one")
    (corners, _, count), channels, fan = lattice.neighbours.shape, values.shape[-1], lattice_kernels.FAN.value
    blocks, groups = len(lattice.sources) // fan, len(lattice.sources) // fan**2
    block_sums, group_sums, rows, spare = (
        values.new_empty(max(size, 1), channels) for size in (blocks, groups, count, count)
    )
    entries = values.contiguous(), pre, lattice.sources, lattice.source_weights
    on_tiles(lattice_kernels.sum_blocks, blocks, channels, *entries, block_sums, blocks, channels)
    on_tiles(lattice_kernels.sum_groups, groups, channels, block_sums, group_sums, groups, channels)
    on_tiles(
        lattice_kernels.splat, count, channels, *entries, lattice.offsets, block_sums, group_sums, rows, count, channels
    )
    for axis in reversed(range(corners)) if transposed else range(corners):
        on_tiles(lattice_kernels.blur, count, channels, rows, *lattice.neighbours[axis], spare, count, channels)
        rows, spare = spare, rows
    return rows


def vertex_products(lattice: Lattice, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    out, corners, channels = values.new_empty(lattice.weights.shape), lattice.weights.shape[-1], values.shape[-1]
    arguments = _blurred(lattice, values, pre, transposed), lattice.vertices, probe, out, out.numel(), corners, channels
    on_tiles(lattice_kernels.vertex_products, out.numel(), channels, *arguments, slice_gain(corners), whole_rows=True)
    return out


def lattice_geometry(m: Message, gradient: Tensor) -> tuple[Tensor, ...]:
    return filtering.lattice_geometry(m, gradient, vertex_products)


def _all_but_last_axis(grid: Grid, values: Tensor, pre: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Returns the convolved values, and `pre` if it is still to be applied."""
    points, channels = values[..., 0].numel(), values.shape[-1]
    for axis, size in enumerate(grid.shape[:-1]):
        out, stride = values.new_empty(values.shape), math.prod(grid.shape[axis + 1 :])
        arguments = values, pre, grid.taps[axis], grid.radii[axis], out, points, size, stride, channels
        on_tiles(message_kernels.convolve, points, channels, *arguments)
        values, pre = out, None
    return values, pre


def _fused(m: Message) -> Tensor:
    """A message with diagonal mixes, whose rows fit one tile if it has an activation."""
    points, channels, out = m.values[..., 0].numel(), m.values.shape[-1], m.values.new_empty(m.values.shape)
    of_lattice: tuple = (None,) * 7
    of_grid: tuple = (None,) * 7
    if m.lattice is not None:
        blurred, corners = _blurred(m.lattice, m.values, m.of_lattice.pre, m.transposed), m.lattice.weights.shape[-1]
        of_lattice = blurred, m.lattice.vertices, m.lattice.weights, *m.of_lattice[1:], corners, slice_gain(corners)
    if m.grid is not None:
        lines = _all_but_last_axis(m.grid, m.values, m.of_grid.pre)
        of_grid = *lines, m.grid.taps[-1], m.grid.radii[-1], *m.of_grid[1:], m.grid.shape[-1]
    arguments = m.base, m.gain, *of_lattice, *of_grid, out, points, channels
    on_tiles(message_kernels.combine, points, channels, *arguments, ACTIVATION=m.activation)
    return out


def _unmixed(m: Message) -> list[Tensor | None]:
    """The lattice's and the grid's filtered values, before their mixes."""
    of_lattice, of_grid = (Weighting(w.pre, w.post) for w in (m.of_lattice, m.of_grid))
    return [
        m.lattice and _fused(Message(m.values, lattice=m.lattice, of_lattice=of_lattice, transposed=m.transposed)),
        m.grid and _fused(Message(m.values, grid=m.grid, of_grid=of_grid)),
    ]


def _mix_and_activate(m: Message, parts: list[Tensor | None]) -> Tensor:
    terms = [mixed(part, w.mix) for part, w in zip(parts, (m.of_lattice, m.of_grid), strict=True) if part is not None]
    if m.base is not None:
        terms.append(m.base if m.gain is None else m.base * m.gain)
    return activate(sum(terms[1:], terms[0]), m.activation)


def message(m: Message) -> Tensor:
    if any(w.mix is not None and w.mix.dim() == 2 for w in (m.of_lattice, m.of_grid)):
        return _mix_and_activate(m, _unmixed(m))
    if m.values.shape[-1] > MAX_COLUMNS:
        return activate(_fused(m._replace(activation=IDENTITY)), m.activation)
    return _fused(m)


def grid_products(m: Message, probe: Tensor) -> Tensor:
    return torch.linalg.vecdot(probe, message(m))


def correlated_message(m: Message, probe: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    parts = _unmixed(m)
    of_lattice, of_grid = (
        probe.new_zeros(0) if part is None else correlation(probe, part, w.mix)
        for part, w in zip(parts, (m.of_lattice, m.of_grid), strict=True)
    )
    return _mix_and_activate(m, parts), of_lattice, of_grid


def _on_rows(kernel: object, activation: int, *arrays: Tensor) -> Tensor:
    out, rows, channels = arrays[0].new_empty(arrays[0].shape), arrays[0][..., 0].numel(), arrays[0].shape[-1]
    on_tiles(kernel, rows, channels, *arrays, out, rows, channels, whole_rows=True, ACTIVATION=activation)
    return out


def activate(scores: Tensor, activation: int) -> Tensor:
    return scores if activation == IDENTITY else _on_rows(simplex.activate, activation, scores)


def activation_adjoint(output: Tensor, gradient: Tensor, activation: int) -> Tensor:
    return _on_rows(simplex.activation_adjoint, activation, output, gradient)
