"""How kernels are declared, and the three ways in which programs share out an array.

Rows that only kernels see are padded to a PITCH of whole 16-byte quads, so that they load as vectors.
INDEX is the type of offsets: 32 bits wherever all of a launch's arrays allow.
"""

import inspect

import triton
import triton.language as tl

# Padded arrays. The back end allocates them itself, so they are always aligned.
_ALIGNED = {"vertex_rows", "blurred", "lines", "carries", "groups", "supergroups", "terms", "sums"}


def kernel(function):
    """triton.jit, without a new compilation when a size or the alignment of a slice changes."""
    parameters = inspect.signature(function).parameters.values()
    varying = [p.name for p in parameters if p.annotation is not tl.constexpr and p.name not in _ALIGNED]
    return triton.jit(function, do_not_specialize=varying)


@triton.jit
def lanes(BLOCK: tl.constexpr, INDEX: tl.constexpr):
    return tl.program_id(0).to(INDEX) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def elements(rows, PITCH: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr):
    """Each lane's row and column, and whether it has one.

    Neighbouring lanes get neighbouring columns, since rows that are not padded load coalesced only that way.
    """
    element = lanes(BLOCK, INDEX)
    row = element // PITCH
    return row, tl.max_contiguous(element % PITCH, 1), row < rows


@triton.jit
def quads(rows, PITCH: tl.constexpr, QUAD: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr):
    """Each lane's row (BLOCK,1) and columns (BLOCK,QUAD), and whether it has them."""
    quad = lanes(BLOCK, INDEX)[:, None]
    row = quad // (PITCH // QUAD)
    return row, quad % (PITCH // QUAD) * QUAD + tl.arange(0, QUAD)[None, :], row < rows


@triton.jit
def tile(rows, CHANNELS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, INDEX: tl.constexpr):
    """The rows (ROWS,1) and columns (1,COLUMNS), and which rows and which elements exist."""
    parts: tl.constexpr = (CHANNELS + COLUMNS - 1) // COLUMNS
    row = (tl.program_id(0) // parts).to(INDEX) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.program_id(0) % parts * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return row, column, row < rows, (row < rows) & (column < CHANNELS)
