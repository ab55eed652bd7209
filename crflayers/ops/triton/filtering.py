"""Launches the filters, the activations and the message that combines them."""

import math

import torch
import triton
from torch import Tensor

from ..reference.filtering import correlation, mixed
from ..structures import IDENTITY, Grid, Lattice, Message, Weighting, slice_gain
from .kernels import lattice as lattice_kernels
from .kernels import message as message_kernels
from .kernels import simplex, splat
from .launch import MAX_COLUMNS, on_elements, on_quads, on_tiles, padded_rows, pitch, tile_shape


def _first_vertices(lattice: Lattice) -> Tensor:
    """Of the splat's chunks. A lattice that the reference built does not list them."""
    if len(lattice.cells) > 2:
        return lattice.cells[2:]
    starts = torch.arange(0, len(lattice.sources), splat.CHUNK.value, dtype=torch.int32, device=lattice.cells.device)
    return torch.searchsorted(lattice.offsets[1:], starts, right=True, out_int32=True)


def _splatted(lattice: Lattice, values: Tensor, pre: Tensor | None) -> Tensor:
    if len(lattice.source_weights) == 0:
        raise ValueError("this lattice was built by the native back end; run the backward pass on the same one")
    firsts, count, fan = _first_vertices(lattice), lattice.neighbours.shape[-1], splat.FAN.value
    chunks, width = len(firsts), pitch(values.shape[-1])
    rows, *levels = (padded_rows(values, size) for size in (count, chunks, chunks // fan, chunks // fan**2))
    given = values, pre, lattice.sources, lattice.source_weights, firsts
    on_elements(splat.splat, chunks, values.shape[-1], *given, rows, levels[0], len(lattice.sources), chunks)
    for level in (1, 2):
        on_quads(splat.sum_groups, chunks // fan**level, width, *levels[level - 1 : level + 1], chunks // fan**level)
    on_quads(splat.carry, chunks, width, firsts, lattice.offsets, *levels, rows, chunks)
    return rows


def blurred_vertices(lattice: Lattice, values: Tensor, pre: Tensor | None, transposed: bool) -> Tensor:
    """Padded rows."""
    rows = _splatted(lattice, values, pre)
    axes, spare = [*lattice.neighbours.unbind()[:: -1 if transposed else 1], None], torch.empty_like(rows)
    for first, second in zip(axes[::2], axes[1::2], strict=False):
        on_quads(lattice_kernels.blur, *rows.shape, rows, first, second, spare, len(rows))
        rows, spare = spare, rows
    return rows


def sliced(lattice: Lattice, blurred: Tensor, post: Tensor | None, like: Tensor) -> Tensor:
    return _fused(Message(like, lattice=lattice, of_lattice=Weighting(post=post)), blurred=blurred)[0]


def vertex_products(lattice: Lattice, blurred: Tensor, probe: Tensor) -> Tensor:
    out, corners, channels = probe.new_empty(lattice.weights.shape), lattice.weights.shape[-1], probe.shape[-1]
    arguments = blurred, lattice.vertices, probe, out, out.numel(), corners, slice_gain(corners)
    on_tiles(lattice_kernels.vertex_products, out.numel(), channels, *arguments, whole_rows=True, PITCH=pitch(channels))
    return out


def _lines(grid: Grid, values: Tensor, pre: Tensor | None) -> tuple:
    """Padded rows, convolved along all axes but the last; and its taps, radius and size. A single axis is done here."""
    points, channels = math.prod(values.shape[:2]), values.shape[-1]
    for axis, size in enumerate(grid.shape[:-1] or grid.shape):
        out, stride = padded_rows(values, points), math.prod(grid.shape[axis + 1 :])
        arguments = values, pre, grid.taps[axis], grid.radii[axis], out, points, size, stride
        on_elements(message_kernels.convolve, points, channels, *arguments, VALUES_PITCH=values.shape[-1])
        values, pre = out, None
    return (values, grid.taps[-1], grid.radii[-1], grid.shape[-1]) if grid.shape[1:] else (values, None, None, None)


def _fused(m: Message, probe: Tensor | None = None, blurred: Tensor | None = None) -> tuple[Tensor, ...]:
    """A message with diagonal mixes, whose rows fit one tile if it has an activation; and any correlations."""
    values, (batch, points, channels) = m.values.contiguous(), m.values.shape
    corner_rows: tuple = (None,) * 5
    if m.lattice is not None:
        if blurred is None:
            blurred = blurred_vertices(m.lattice, values, m.of_lattice.pre, m.transposed)
        corners = m.lattice.weights.shape[-1]
        corner_rows = blurred, m.lattice.vertices, m.lattice.weights, corners, slice_gain(corners)
    lines = (None,) * 4 if m.grid is None else _lines(m.grid, values, m.of_grid.pre)
    out, rows = torch.empty_like(values), batch * points
    tiles = triton.cdiv(rows, tile_shape(channels)["ROWS"])
    products = [None if probe is None or w.mix is None else out.new_empty(tiles, channels) for w in m.weightings]
    of_lattice, of_grid = ((w.post, w.mix, by_tile) for w, by_tile in zip(m.weightings, products, strict=True))
    arguments = m.base, m.gain, probe, *corner_rows, *of_lattice, *lines, *of_grid, out, rows
    on_tiles(message_kernels.combine, rows, channels, *arguments, ACTIVATION=m.activation, PITCH=pitch(channels))
    if probe is None:
        return (out,)
    return out, *(out.new_empty(0) if by_tile is None else by_tile.sum(0) for by_tile in products)


def _unmixed(m: Message) -> list[Tensor | None]:
    """The lattice's and the grid's filtered values, before their mixes."""
    of_lattice, of_grid = (Weighting(w.pre, w.post) for w in m.weightings)
    return [
        m.lattice and _fused(Message(m.values, lattice=m.lattice, of_lattice=of_lattice, transposed=m.transposed))[0],
        m.grid and _fused(Message(m.values, grid=m.grid, of_grid=of_grid))[0],
    ]


def _mix_and_activate(m: Message, parts: list[Tensor | None]) -> Tensor:
    terms = [mixed(part, w.mix) for part, w in zip(parts, m.weightings, strict=True) if part is not None]
    if m.base is not None:
        terms.append(m.base if m.gain is None else m.base * m.gain)
    return activate(sum(terms[1:], terms[0]), m.activation)


def _fits_one_kernel(m: Message) -> bool:
    has_matrix = any(w.mix is not None and w.mix.dim() == 2 for w in m.weightings)
    return not has_matrix and (m.activation == IDENTITY or m.values.shape[-1] <= MAX_COLUMNS)


def message(m: Message) -> Tensor:
    if _fits_one_kernel(m):
        return _fused(m)[0]
    if _fits_one_kernel(scores := m._replace(activation=IDENTITY)):
        return activate(_fused(scores)[0], m.activation)
    return _mix_and_activate(m, _unmixed(m))


def correlated_message(m: Message, probe: Tensor) -> tuple[Tensor, ...]:
    if _fits_one_kernel(m):
        return _fused(m, probe)
    parts = _unmixed(m)
    correlations = [
        probe.new_zeros(0) if part is None else correlation(probe, part, w.mix)
        for part, w in zip(parts, m.weightings, strict=True)
    ]
    return _mix_and_activate(m, parts), *correlations


def _on_rows(kernel: object, activation: int, first: Tensor, *others: Tensor | None) -> Tensor:
    out, (*leading, channels) = first.new_empty(first.shape), first.shape
    rows = math.prod(leading)
    on_tiles(kernel, rows, channels, first, *others, out, rows, whole_rows=True, ACTIVATION=activation)
    return out


def activate(scores: Tensor, activation: int) -> Tensor:
    return scores if activation == IDENTITY else _on_rows(simplex.activate, activation, scores)


def activation_adjoint(output: Tensor, gradient: Tensor, activation: int, gain: Tensor | None = None) -> Tensor:
    return _on_rows(simplex.activation_adjoint, activation, output, gradient, gain)
