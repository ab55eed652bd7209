"""The lattice's embedding and its adjoint. A point has CORNERS entries, and one feature fewer."""

import triton
import triton.language as tl

from .tiles import kernel, lanes


@triton.jit
def _round_half_even(x):
    magic = tl.where(x < 0, -8388608.0, 8388608.0)  # 2²³, from where on a float has no fraction
    return (x + magic) - magic


@triton.jit
def _scaled(x, J: tl.constexpr, CORNERS: tl.constexpr):
    """By `structures.feature_scales` of feature J, counted from one. The compiler works it out in float64."""
    return x * (CORNERS * (2 / 3 / (J * (J + 1))) ** 0.5)


@triton.jit
def features_of(features, point, points, CORNERS: tl.constexpr):
    """The address of the first feature; the others follow at distances of `points`."""
    return features + point // points * (CORNERS - 1) * points + point % points


@triton.jit
def real_points(mask, point, inside):
    if mask is not None:
        inside = tl.load(mask + point, inside, 0) != 0
    return inside


@kernel
def locate(
    features, mask, nearest, residuals, excess, total, points,
    CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """Lifts and rounds. `excess` receives twice the sum of the rounded coordinates, plus 1 for a non-finite point."""
    point = lanes(BLOCK, INDEX)
    inside = point < total
    real, first = real_points(mask, point, inside), features_of(features, point, points, CORNERS)
    later = tl.zeros([BLOCK], tl.float32)
    poisoned = tl.zeros([BLOCK], tl.int32)
    whole_sum = tl.zeros([BLOCK], tl.int32)
    for j in tl.static_range(CORNERS - 1, -1, -1):
        lifted = later
        if j > 0:
            feature = tl.load(first + (j - 1) * points.to(INDEX), real, 0.0)
            finite = tl.abs(feature) < float("inf")
            poisoned = tl.where(finite, poisoned, 1)
            scaled = _scaled(tl.where(finite, feature, 0.0), j, CORNERS)
            lifted = later - scaled * j
            later += scaled
        whole = _round_half_even(lifted * (1 / CORNERS))
        whole_sum += whole.to(tl.int32)
        tl.store(nearest + point * CORNERS + j, whole.to(tl.int32), inside)
        tl.store(residuals + point * CORNERS + j, lifted - whole * CORNERS, inside)
    tl.store(excess + point, 2 * whole_sum + poisoned, inside)


@kernel
def rank(
    residuals, excess, nearest, ranks, ascending, entries,
    CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """A point's ranks are a permutation, so its entries write different addresses."""
    entry = lanes(BLOCK, INDEX)
    inside = entry < entries
    point, own = entry // CORNERS, (entry % CORNERS).to(tl.int32)
    residual = tl.load(residuals + entry, inside, 0.0)
    shift = tl.load(excess + point, inside, 0)
    place = shift >> 1
    for j in range(CORNERS):
        other = tl.load(residuals + point * CORNERS + j, inside, 0.0)
        place += ((other > residual) | ((other == residual) & (j < own))).to(tl.int32)
    wraps = tl.where(place < 0, -((CORNERS - 1 - place) // CORNERS), place // CORNERS)
    place -= wraps * CORNERS
    tl.store(nearest + entry, tl.load(nearest + entry, inside, 0) - wraps, inside)
    tl.store(ranks + entry, place.to(tl.uint8), inside)
    share = tl.where((shift & 1) == 0, residual * (1 / CORNERS) + wraps, float("nan"))
    tl.store(ascending + point * CORNERS + (CORNERS - 1 - place), share, inside)


@kernel
def weigh(ascending, mask, weights, entries, CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr):
    entry = lanes(BLOCK, INDEX)
    inside = entry < entries
    point = entry // CORNERS
    is_first = (entry + CORNERS - 1) // CORNERS == point
    own = tl.load(ascending + entry, inside, 0.0)
    previous = tl.load(ascending + tl.where(is_first, entry + CORNERS - 1, entry - 1), inside, 0.0)
    weight = tl.where(is_first, 1 - previous + own, own - previous)
    tl.store(weights + entry, tl.where(real_points(mask, point, inside), weight, 0.0), inside)


@kernel
def embedding_adjoint(
    gradient, ranks, out, total, points, CORNERS: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr
):
    point = lanes(BLOCK, INDEX)
    inside = point < total
    row, first = gradient + point * CORNERS, features_of(out, point, points, CORNERS)
    earlier = tl.zeros([BLOCK], tl.float32)
    for j in tl.static_range(CORNERS):
        place = CORNERS - 1 - tl.load(ranks + point * CORNERS + j, inside, 0).to(tl.int32)
        following = tl.where(place == CORNERS - 1, 0, place + 1)
        own = (tl.load(row + place, inside, 0.0) - tl.load(row + following, inside, 0.0)) * (1 / CORNERS)
        if j > 0:
            tl.store(first + (j - 1) * points.to(INDEX), _scaled(earlier - own * j, j, CORNERS), inside)
        earlier += own
