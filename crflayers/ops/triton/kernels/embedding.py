"""The lattice's embedding and its adjoint. One lane is one point; the loops run over its features."""

import triton
import triton.language as tl

from .tiles import kernel


@triton.jit
def _round_half_even(x):
    magic = tl.where(x < 0, -8388608.0, 8388608.0)
    return (x + magic) - magic


@kernel
def locate(features, mask, scales, nearest, residuals, excess, total, points, dims, inverse, BLOCK: tl.constexpr):
    """Lifts and rounds. `excess` receives the sum of the rounded coordinates, or NaN for a non-finite point."""
    point = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = point < total
    real = inside
    if mask is not None:
        real = inside & (tl.load(mask + point, inside, 0) != 0)
    column = features + point // points * dims * points + point % points
    later = tl.zeros([BLOCK], tl.float32)
    poison = tl.zeros([BLOCK], tl.float32)
    whole_sum = tl.zeros([BLOCK], tl.int32)
    for step in range(dims + 1):
        j = dims - step
        feature = tl.load(column + (j - 1 + tl.zeros_like(point)) * points, real & (j > 0), 0.0)
        finite = tl.abs(feature) < float("inf")
        poison = tl.where(finite, poison, float("nan"))
        scaled = tl.where(finite, feature, 0.0) * tl.load(scales + j - 1, j > 0, 0.0)
        lifted = later - scaled * j
        later += scaled
        whole = _round_half_even(lifted * inverse)
        whole_sum += whole.to(tl.int32)
        tl.store(nearest + point * (dims + 1) + j, whole.to(tl.int32), inside)
        tl.store(residuals + point * (dims + 1) + j, lifted - whole * (dims + 1), inside)
    tl.store(excess + point, whole_sum + poison, inside)


@kernel
def rank(residuals, excess, nearest, ranks, ascending, entries, corners, inverse, BLOCK: tl.constexpr):
    """One lane is one entry. A point's ranks are a permutation, so its entries write different addresses."""
    entry = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = entry < entries
    point, own = entry // corners, (entry % corners).to(tl.int32)
    residual = tl.load(residuals + entry, inside, 0.0)
    shift = tl.load(excess + point, inside, 0.0)
    place = tl.where(shift == shift, shift, 0.0).to(tl.int32)
    for j in range(corners):
        other = tl.load(residuals + point * corners + j, inside, 0.0)
        place += ((other > residual) | ((other == residual) & (j < own))).to(tl.int32)
    wraps = tl.where(place < 0, -((corners - 1 - place) // corners), place // corners)
    place -= wraps * corners
    tl.store(nearest + entry, tl.load(nearest + entry, inside, 0) - wraps, inside)
    tl.store(ranks + entry, place.to(tl.uint8), inside)
    tl.store(ascending + point * corners + corners - 1 - place, residual * inverse + wraps + (shift - shift), inside)


@kernel
def weigh(ascending, mask, weights, entries, corners, BLOCK: tl.constexpr):
    entry = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = entry < entries
    is_first = entry % corners == 0
    own = tl.load(ascending + entry, inside, 0.0)
    previous = tl.load(ascending + tl.where(is_first, entry + corners - 1, entry - 1), inside, 0.0)
    weight = tl.where(is_first, 1 - previous + own, own - previous)
    if mask is not None:
        weight = tl.where(tl.load(mask + entry // corners, inside, 0) != 0, weight, 0.0)
    tl.store(weights + entry, weight, inside)


@kernel
def embedding_adjoint(gradient, ranks, scales, out, total, points, dims, BLOCK: tl.constexpr):
    point = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = point < total
    row = point * (dims + 1)
    column = out + point // points * dims * points + point % points
    earlier = tl.zeros([BLOCK], tl.float32)
    for j in range(dims + 1):
        place = dims - tl.load(ranks + row + j, inside, 0).to(tl.int32)
        following = tl.where(place == dims, 0, place + 1)
        own = (tl.load(gradient + row + place, inside, 0.0) - tl.load(gradient + row + following, inside, 0.0)) / (
            dims + 1
        )
        scale = tl.load(scales + j - 1, j > 0, 0.0)
        tl.store(column + (j - 1 + tl.zeros_like(point)) * points, (earlier - j * own) * scale, inside & (j > 0))
        earlier += own
