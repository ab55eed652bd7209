"""The separable convolution, and the kernel that ends an iteration. Radii are read on the device."""

import triton
import triton.language as tl

from .lattice import sliced
from .simplex import activated
from .tiles import elements, kernel, tile


@kernel
def convolve(
    values, pre, taps, radii, lines, points, size, stride,
    VALUES_PITCH: tl.constexpr, CHANNELS: tl.constexpr, PITCH: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """Along the axis on which neighbours are `stride` points apart."""
    point, column, exists = elements(points, PITCH, BLOCK, INDEX)
    radius = tl.load(radii)
    position = tl.where(exists & (column < CHANNELS), point // stride % size, -size)  # from −size, nothing is in reach
    total = tl.zeros([BLOCK], tl.float32)
    for k in range(-radius, radius + 1):
        within = (position + k >= 0) & (position + k < size)
        other = point + k * stride.to(INDEX)
        term = tl.load(values + other * VALUES_PITCH + column, within, 0.0)
        if pre is not None:
            term *= tl.load(pre + other, within, 0.0)
        total += tl.load(taps + tl.abs(k)) * term
    tl.store(lines + point * PITCH + column, total, exists)


@triton.jit
def _along_lines(total, lines, taps, radii, point, column, exists, size, PITCH: tl.constexpr):
    """Adds the convolution along the last axis to `total`; without taps, the lines as they are."""
    own, inside = lines + point * PITCH + column, exists & (column < PITCH)
    if taps is None:
        total += tl.load(own, inside, 0.0)
    else:
        radius, position = tl.load(radii), point % size
        for k in range(-radius, radius + 1):
            within = (position + k >= 0) & (position + k < size)
            total += tl.load(taps + tl.abs(k)) * tl.load(own + k * PITCH, inside & within, 0.0)
    return total


@triton.jit
def _weighted(filtered, post, mix, probed, products, point, column, exists, CHANNELS: tl.constexpr):
    """Applies post and mix. In between, `products` receives the tile's share of the correlation."""
    if post is not None:
        filtered *= tl.load(post + point, exists, 0.0)
    if products is not None:
        share = products + tl.program_id(0).to(point.dtype) // tl.cdiv(CHANNELS, column.shape[1]) * CHANNELS + column
        tl.store(share, tl.sum(probed * filtered, 0, keep_dims=True), column < CHANNELS)
    if mix is not None:
        filtered *= tl.load(mix + column, column < CHANNELS, 0.0)
    return filtered


@kernel
def combine(
    base, gain, probe,
    blurred, vertices, weights, corners, slice_gain, lattice_post, lattice_mix, lattice_products,
    lines, taps, radii, size, grid_post, grid_mix, grid_products,
    out, points,
    ACTIVATION: tl.constexpr, PITCH: tl.constexpr,
    CHANNELS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, INDEX: tl.constexpr,
):  # fmt: skip
    """activation(gain · base + the slice + the convolution along the last axis), with diagonal mixes.

    With a probe, each tile also leaves a row of its products with either filter.
    """
    point, column, exists, inside = tile(points, CHANNELS, ROWS, COLUMNS, INDEX)
    zeros = tl.zeros([ROWS, COLUMNS], tl.float32)
    total, probed = zeros, zeros
    if base is not None:
        total = tl.load(base + point * CHANNELS + column, inside, 0.0)
        if gain is not None:
            total *= tl.load(gain)
    if probe is not None:
        probed = tl.load(probe + point * CHANNELS + column, inside, 0.0)
    if blurred is not None:
        part = slice_gain * sliced(zeros, blurred, vertices, weights, point, column, exists, corners, PITCH)
        total += _weighted(part, lattice_post, lattice_mix, probed, lattice_products, point, column, exists, CHANNELS)
    if lines is not None:
        part = _along_lines(zeros, lines, taps, radii, point, column, exists, size, PITCH)
        total += _weighted(part, grid_post, grid_mix, probed, grid_products, point, column, exists, CHANNELS)
    if ACTIVATION != 0:
        total = activated(tl.where(column < CHANNELS, total, -float("inf")), ACTIVATION, CHANNELS)
    tl.store(out + point * CHANNELS + column, total, inside)
