"""Packs the vertices' keys into one word each, and numbers and links them. `reference.indexing` explains the digits.

`bounds` is (CORNERS,2): for each digit, minus the least and the greatest value at the simplices' first corners.
"""

import triton
import triton.language as tl

from .embedding import features_of, real_points
from .splat import CHUNK
from .tiles import kernel, lanes

MARGIN = tl.constexpr(4)  # the other corners lie up to one below and one above, and their upper neighbours one more
HALF_OF_32_BITS = tl.constexpr(2**31)


@kernel
def measure(
    features, mask, nearest, out, total, points, CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr
):
    """Each program's `bounds`. There is no digit 0; its place holds the largest finite feature, rounded up."""
    point = tl.minimum(lanes(BLOCK, INDEX), total - 1)
    real, first = real_points(mask, point, point < total), features_of(features, point, points, CORNERS)
    own = out + tl.program_id(0).to(INDEX) * (2 * CORNERS)
    origin = tl.load(nearest + point * CORNERS)
    largest = tl.zeros([BLOCK], tl.float32)
    for k in range(1, CORNERS):
        digit = tl.load(nearest + point * CORNERS + k) - origin
        tl.store(own + 2 * k + tl.arange(0, 2), tl.where(tl.arange(0, 2) == 0, tl.max(-digit), tl.max(digit)))
        size = tl.abs(tl.load(first + (k - 1) * points.to(INDEX), real, 0.0))
        largest = tl.where((size > largest) & (size < float("inf")), size, largest)
    tl.store(own + tl.arange(0, 2), tl.minimum(tl.max(largest), 1e9).to(tl.int32) + 1)


@triton.jit
def _values_of_digit(bounds, k):
    return tl.load(bounds + 2 * k).to(tl.int64) + tl.load(bounds + 2 * k + 1) + MARGIN


@kernel
def pack(
    nearest, ranks, mask, bounds, keys, entries, points, batch,
    CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """Keys start at −2³¹, so that 32 bits hold as many as they can. Masked points get the last."""
    entry = lanes(BLOCK, INDEX)
    inside = entry < entries
    point, lowered_from = entry // CORNERS, CORNERS - 1 - entry % CORNERS
    real = real_points(mask, point, inside)
    row = point * CORNERS
    origin = tl.load(nearest + row, real, 0) - (tl.load(ranks + row, real, 0).to(INDEX) > lowered_from).to(tl.int32)
    key = tl.where(real, point // points, batch).to(tl.int64)
    for k in range(1, CORNERS):
        is_lowered = tl.load(ranks + row + k, real, 0).to(INDEX) > lowered_from
        digit = tl.load(nearest + row + k, real, 0) - is_lowered.to(tl.int32) - origin + tl.load(bounds + 2 * k) + 1
        key = key * _values_of_digit(bounds, k) + tl.where(real, digit, 0)
    tl.store(keys + entry, (key - HALF_OF_32_BITS).to(keys.dtype.element_ty), inside)


@kernel
def number(
    sorted_keys, order, changes, weights, vertices, sources, source_weights, offsets, cells, keys, entries, count,
    CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """One lane is one place in the sorted order. `changes` counts how often the key has changed after each place."""
    place = lanes(BLOCK, INDEX)
    inside = place < entries
    entry = tl.load(order + place, inside, 0).to(INDEX)
    vertex = tl.load(changes + place - 1, inside & (place > 0), 0)
    is_last = inside & (tl.load(changes + place, place < entries - 1, -1) != vertex)
    point = (entry // CORNERS).to(tl.int32)
    tl.store(vertices + entry, vertex, inside)
    tl.store(sources + place, point | (is_last.to(tl.int32) << 31), inside)
    tl.store(source_weights + place, tl.load(weights + entry, inside, 0.0), inside)
    tl.store(keys + vertex, tl.load(sorted_keys + place, is_last, 0), is_last)
    tl.store(offsets + vertex + 1, (place + 1).to(tl.int32), is_last)
    tl.store(offsets + place, 0, place == 0)
    tl.store(cells + place, (place * count).to(tl.int32), place < 2)
    tl.store(cells + 2 + place // CHUNK, vertex, inside & (place % CHUNK == 0))


@kernel
def link(keys, bounds, neighbours, count, bits, CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr):
    """Finds the upper neighbours by bisection, and tells each of its lower one. `neighbours` starts as −1."""
    vertex = lanes(BLOCK, INDEX)
    inside = vertex < count
    key = tl.load(keys + vertex, inside, 0).to(tl.int64)
    stride, all_strides = tl.full([], 1, tl.int64), tl.full([], 0, tl.int64)
    for turn in range(CORNERS):
        axis = CORNERS - 1 - turn
        wanted, place = key + tl.where(axis > 0, stride, all_strides), vertex
        for bit in range(bits):
            further = place + (1 << (bits - 1 - bit))
            exists = further < count
            place = tl.where(exists & (tl.load(keys + further, exists, 0) <= wanted), further, place)
        found = inside & (tl.load(keys + place, inside, 0) == wanted)
        lower = neighbours + 2 * axis * count.to(INDEX)
        tl.store(lower + place, vertex.to(tl.int32), found)
        tl.store(lower + count + vertex, place.to(tl.int32), found)
        all_strides += stride
        stride *= tl.where(axis > 0, _values_of_digit(bounds, axis), 1)
