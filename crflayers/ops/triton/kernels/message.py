"""The separable convolution, and the kernel that ends an iteration."""

import triton
import triton.language as tl

from .lattice import sliced
from .simplex import activated
from .tiles import kernel, tile


@triton.jit
def _convolved(
    values,
    pre,
    taps,
    radii,
    point,
    column,
    exists,
    inside,
    size,
    stride,
    channels,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Along the axis on which neighbours are `stride` points apart. The radius is read on the device."""
    radius = tl.load(radii)
    position = point // stride % size
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for k in range(-radius, radius + 1):
        within = (position + k >= 0) & (position + k < size)
        other = point + (k + tl.zeros_like(point)) * stride
        weight = tl.where(within, tl.load(taps + tl.abs(k)), 0.0)
        if pre is not None:
            weight *= tl.load(pre + other, exists & within, 0.0)
        total += weight * tl.load(values + other * channels + column, inside & within, 0.0)
    return total


@kernel
def convolve(values, pre, taps, radii, out, points, size, stride, channels, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    point, column, exists, inside = tile(points, channels, ROWS, COLUMNS)
    total = _convolved(values, pre, taps, radii, point, column, exists, inside, size, stride, channels, ROWS, COLUMNS)
    tl.store(out + point * channels + column, total, inside)


@triton.jit
def _weighted(filtered, post, mix, point, column, exists, channels):
    if post is not None:
        filtered *= tl.load(post + point, exists, 0.0)
    if mix is not None:
        filtered *= tl.load(mix + column, column < channels, 0.0)
    return filtered


@kernel
def combine(
    base, gain,
    blurred, vertices, weights, lattice_post, lattice_mix, corners, slice_gain,
    lines, grid_pre, taps, radii, grid_post, grid_mix, size,
    out, points, channels,
    ACTIVATION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """activation(gain · base + the slice + the convolution along the last axis), with diagonal mixes."""
    point, column, exists, inside = tile(points, channels, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    if base is not None:
        total = tl.load(base + point * channels + column, inside, 0.0)
        if gain is not None:
            total *= tl.load(gain)
    if blurred is not None:
        part = slice_gain * sliced(
            blurred, vertices, weights, point, column, exists, inside, corners, channels, ROWS, COLUMNS
        )
        total += _weighted(part, lattice_post, lattice_mix, point, column, exists, channels)
    if lines is not None:
        part = _convolved(lines, grid_pre, taps, radii, point, column, exists, inside, size, 1, channels, ROWS, COLUMNS)
        total += _weighted(part, grid_post, grid_mix, point, column, exists, channels)
    if ACTIVATION != 0:
        total = activated(tl.where(column < channels, total, -float("inf")), ACTIVATION)
    tl.store(out + point * channels + column, total, inside)
