"""Softmax and the simplex projection. A program owns whole rows, and walks long ones in pieces."""

import triton
import triton.language as tl

from .tiles import kernel

SOFTMAX = tl.constexpr(1)
PROJECTION = tl.constexpr(2)


@triton.jit
def _newton(scores, threshold):
    """The sum and the number of the scores above the threshold."""
    above = scores > threshold
    return tl.sum(tl.where(above, scores, 0.0), 1, keep_dims=True), tl.sum(above.to(tl.float32), 1, keep_dims=True)


@triton.jit
def _poison(scores):
    """NaN for the rows that hold one, otherwise zero."""
    return tl.sum(tl.where(scores == scores, 0.0, scores), 1, keep_dims=True)


@triton.jit
def activated(scores, ACTIVATION: tl.constexpr):
    """Of rows that are wholly in registers, padded with minus infinity."""
    scores -= tl.max(scores, 1, keep_dims=True)
    if ACTIVATION == SOFTMAX:
        terms = tl.exp(scores)
        result = terms / tl.sum(terms, 1, keep_dims=True)
    else:
        # Newton's method on the threshold, from below. It is exact once the support stops shrinking.
        poison = _poison(scores)
        threshold = tl.full(poison.shape, -1.0, tl.float32)
        support = tl.full(poison.shape, float("inf"), tl.float32)
        shrinking = 1
        while shrinking > 0:
            total, count = _newton(scores, threshold)
            threshold = tl.maximum(threshold, (total - 1) / tl.maximum(count, 1.0))
            shrinking = tl.max((count < support).to(tl.int32))
            support = count
        result = tl.maximum(scores - threshold, 0.0) + poison
    return result


@triton.jit
def _piece(array, row, start, rows, channels, padding, COLUMNS: tl.constexpr):
    column = start + tl.arange(0, COLUMNS)[None, :]
    return tl.load(array + tl.minimum(row, rows - 1) * channels + column, column < channels, padding)


@triton.jit
def _store_piece(array, row, start, rows, channels, piece, COLUMNS: tl.constexpr):
    column = start + tl.arange(0, COLUMNS)[None, :]
    tl.store(array + row * channels + column, piece, (row < rows) & (column < channels))


@kernel
def activate(scores, out, rows, channels, ACTIVATION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    best = tl.full([ROWS, 1], -float("inf"), tl.float32)
    for start in range(0, channels, COLUMNS):
        best = tl.maximum(
            best, tl.max(_piece(scores, row, start, rows, channels, -float("inf"), COLUMNS), 1, keep_dims=True)
        )
    threshold = tl.full([ROWS, 1], -1.0, tl.float32)
    support = tl.full([ROWS, 1], float("inf"), tl.float32)
    total = tl.zeros([ROWS, 1], tl.float32)
    shrinking = 1
    while shrinking > 0:
        total = tl.zeros([ROWS, 1], tl.float32)
        count = tl.zeros([ROWS, 1], tl.float32)
        for start in range(0, channels, COLUMNS):
            piece = _piece(scores, row, start, rows, channels, -float("inf"), COLUMNS) - best
            if ACTIVATION == SOFTMAX:
                total += tl.sum(tl.exp(piece), 1, keep_dims=True)
            else:
                part, number = _newton(piece, threshold)
                total += part + _poison(piece)
                count += number
        threshold = tl.maximum(threshold, (total - 1) / tl.maximum(count, 1.0))
        shrinking = tl.max(((count < support) & (count > 0)).to(tl.int32))
        support = count
    for start in range(0, channels, COLUMNS):
        piece = _piece(scores, row, start, rows, channels, -float("inf"), COLUMNS) - best
        result = (
            tl.exp(piece) / total if ACTIVATION == SOFTMAX else tl.maximum(piece - threshold, 0.0) + (total - total)
        )
        _store_piece(out, row, start, rows, channels, result, COLUMNS)


@triton.jit
def _jacobian_weights(output, ACTIVATION: tl.constexpr):
    return output if ACTIVATION == SOFTMAX else tl.where(output > 0, 1.0, output)


@kernel
def activation_adjoint(
    output, gradient, out, rows, channels, ACTIVATION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    total = tl.zeros([ROWS, 1], tl.float32)
    weighted = tl.zeros([ROWS, 1], tl.float32)
    for start in range(0, channels, COLUMNS):
        weights = _jacobian_weights(_piece(output, row, start, rows, channels, 0.0, COLUMNS), ACTIVATION)
        total += tl.sum(weights, 1, keep_dims=True)
        weighted += tl.sum(weights * _piece(gradient, row, start, rows, channels, 0.0, COLUMNS), 1, keep_dims=True)
    for start in range(0, channels, COLUMNS):
        weights = _jacobian_weights(_piece(output, row, start, rows, channels, 0.0, COLUMNS), ACTIVATION)
        result = weights * (_piece(gradient, row, start, rows, channels, 0.0, COLUMNS) - weighted / total)
        _store_piece(out, row, start, rows, channels, result, COLUMNS)
