"""Splat, blur and slice.

The splat is a segmented sum over the entries sorted by vertex. `sum_blocks` first adds up every
aligned block of FAN entries, and `sum_groups` every FAN such blocks. A vertex then adds at
most 4·FAN loose terms and one term per FAN² entries: under 200 for 50,000 pixels.
"""

import triton
import triton.language as tl

from .tiles import kernel, tile

FAN = tl.constexpr(32)


@triton.jit
def _entry_rows(values, pre, sources, source_weights, entry, column, channels, wanted):
    point = (tl.load(sources + entry, wanted, 0) & 0x7FFFFFFF).to(tl.int64)
    weight = tl.load(source_weights + entry, wanted, 0.0)
    if pre is not None:
        weight *= tl.load(pre + point, wanted, 0.0)
    return weight * tl.load(values + point * channels + column, wanted & (column < channels), 0.0)


@kernel
def sum_blocks(values, pre, sources, source_weights, out, blocks, channels, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """A block that spans several vertices is never used, so its rows are not read."""
    block, column, exists, inside = tile(blocks, channels, ROWS, COLUMNS)
    marks = tl.load(
        sources + block * FAN + tl.arange(0, FAN)[None, :], exists & (tl.arange(0, FAN)[None, :] < FAN - 1), 0
    )
    wanted = exists & (tl.min(marks, 1, keep_dims=True) >= 0)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for k in range(tl.max(wanted.to(tl.int32)) * FAN):
        total += _entry_rows(values, pre, sources, source_weights, block * FAN + k, column, channels, wanted)
    tl.store(out + block * channels + column, total, inside)


@kernel
def sum_groups(block_sums, out, groups, channels, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    group, column, _, inside = tile(groups, channels, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for k in range(FAN):
        total += tl.load(block_sums + (group * FAN + k) * channels + column, inside, 0.0)
    tl.store(out + group * channels + column, total, inside)


@triton.jit
def _split(begin, end):
    """The aligned blocks within [begin, end), and how many loose terms lie before them and in all."""
    first = (begin + FAN - 1) // FAN
    last = tl.maximum(end // FAN, first)
    return first, last, tl.minimum(first * FAN, end) - begin, end - begin - (last - first) * FAN


@kernel
def splat(
    values,
    pre,
    sources,
    source_weights,
    offsets,
    block_sums,
    group_sums,
    out,
    count,
    channels,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    vertex, column, exists, inside = tile(count, channels, ROWS, COLUMNS)
    begin = tl.load(offsets + vertex, exists, 0).to(tl.int64)
    end = tl.load(offsets + vertex + 1, exists, 0).to(tl.int64)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    first, last, head, loose = _split(begin, end)
    for k in range(tl.max(loose).to(tl.int32)):
        entry = tl.where(k < head, begin + k, last * FAN + k - head)
        total += _entry_rows(values, pre, sources, source_weights, entry, column, channels, k < loose)
    first_group, last_group, head, loose = _split(first, last)
    for k in range(tl.max(loose).to(tl.int32)):
        block = tl.where(k < head, first + k, last_group * FAN + k - head)
        total += tl.load(block_sums + block * channels + column, inside & (k < loose), 0.0)
    for k in range(tl.max(last_group - first_group).to(tl.int32)):
        total += tl.load(
            group_sums + (first_group + k) * channels + column, inside & (first_group + k < last_group), 0.0
        )
    tl.store(out + vertex * channels + column, total, inside)


@kernel
def blur(values, below, above, out, count, channels, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    vertex, column, exists, inside = tile(count, channels, ROWS, COLUMNS)
    left = tl.load(below + vertex, exists, -1).to(tl.int64)
    right = tl.load(above + vertex, exists, -1).to(tl.int64)
    around = tl.load(values + left * channels + column, inside & (left >= 0), 0.0)
    around += tl.load(values + right * channels + column, inside & (right >= 0), 0.0)
    own = tl.load(values + vertex * channels + column, inside, 0.0)
    tl.store(out + vertex * channels + column, own + 0.5 * around, inside)


@triton.jit
def sliced(
    blurred,
    vertices,
    weights,
    point,
    column,
    exists,
    inside,
    corners,
    channels,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for m in range(corners):
        vertex = tl.load(vertices + point * corners + m, exists, 0).to(tl.int64)
        total += tl.load(weights + point * corners + m, exists, 0.0) * tl.load(
            blurred + vertex * channels + column, inside, 0.0
        )
    return total


@kernel
def vertex_products(
    blurred, vertices, probe, out, entries, corners, channels, gain, ROWS: tl.constexpr, COLUMNS: tl.constexpr
):
    entry = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    vertex = tl.load(vertices + entry, entry < entries, 0).to(tl.int64)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for start in range(0, channels, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        inside = (entry < entries) & (column < channels)
        total += tl.load(blurred + vertex * channels + column, inside, 0.0) * tl.load(
            probe + entry // corners * channels + column, inside, 0.0
        )
    tl.store(out + entry, gain * tl.sum(total, 1, keep_dims=True), entry < entries)
