"""How kernels are declared, and a program's share of a (rows, channels) array."""

import inspect

import triton
import triton.language as tl

_SIZES = {"total", "points", "entries", "blocks", "groups", "count", "rows", "size", "stride", "dims", "corners"}
_SIZES |= {"by_image", "by_label", "depth", "height", "width", "source_depth", "source_height", "source_width"}


def kernel(function):
    """triton.jit, without a new compilation when the size of the image changes."""
    return triton.jit(function, do_not_specialize=sorted(_SIZES & set(inspect.signature(function).parameters)))


@triton.jit
def tile(rows, channels, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """The row indices (ROWS,1) and column indices (1,COLUMNS), and which rows and which elements exist."""
    parts = tl.cdiv(channels, COLUMNS)
    row = (tl.program_id(0) // parts).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.program_id(0) % parts * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return row, column, row < rows, (row < rows) & (column < channels)
