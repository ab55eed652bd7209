"""Blur and slice, on the vertices' padded rows."""

import triton
import triton.language as tl

from .tiles import kernel, quads


@triton.jit
def _blurred_along(vertex_rows, neighbours, count, vertex, column, exists, PITCH: tl.constexpr):
    lower = tl.load(neighbours + vertex, exists, -1).to(vertex.dtype)
    upper = tl.load(neighbours + count + vertex, exists, -1).to(vertex.dtype)
    around = tl.load(vertex_rows + lower * PITCH + column, lower >= 0, 0.0)
    around += tl.load(vertex_rows + upper * PITCH + column, upper >= 0, 0.0)
    return tl.load(vertex_rows + vertex * PITCH + column, exists, 0.0) + 0.5 * around


@kernel
def blur(
    vertex_rows, first, second, blurred, count,
    PITCH: tl.constexpr, QUAD: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """Along the axis whose neighbours are `first`, and then along `second`, if given, with no array in between."""
    vertex, column, exists = quads(count, PITCH, QUAD, BLOCK, INDEX)
    total = _blurred_along(vertex_rows, first, count, vertex, column, exists, PITCH)
    if second is not None:
        lower = tl.load(second + vertex, exists, -1).to(INDEX)
        upper = tl.load(second + count + vertex, exists, -1).to(INDEX)
        around = _blurred_along(vertex_rows, first, count, lower, column, lower >= 0, PITCH)
        total += 0.5 * (around + _blurred_along(vertex_rows, first, count, upper, column, upper >= 0, PITCH))
    tl.store(blurred + vertex * PITCH + column, total, exists)


@triton.jit
def sliced(total, blurred, vertices, weights, point, column, exists, corners, PITCH: tl.constexpr):
    """Adds the slice to `total`."""
    for m in range(corners):
        vertex = tl.load(vertices + point * corners + m, exists, 0).to(point.dtype)
        weight = tl.load(weights + point * corners + m, exists, 0.0)
        total += weight * tl.load(blurred + vertex * PITCH + column, exists & (column < PITCH), 0.0)
    return total


@kernel
def vertex_products(
    blurred, vertices, probe, out, entries, corners, gain,
    PITCH: tl.constexpr, CHANNELS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    entry = tl.program_id(0).to(INDEX) * ROWS + tl.arange(0, ROWS)[:, None]
    exists = entry < entries
    vertex, point = tl.load(vertices + entry, exists, 0).to(INDEX), entry // corners
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for start in range(0, CHANNELS, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        of_point = tl.load(probe + point * CHANNELS + column, exists & (column < CHANNELS), 0.0)
        total += of_point * tl.load(blurred + vertex * PITCH + column, exists & (column < PITCH), 0.0)
    tl.store(out + entry, gain * tl.sum(total, 1, keep_dims=True), exists)
