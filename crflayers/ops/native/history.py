"""Lets the iterations of a projecting solver follow from one another; src/changes.h tells how."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from ..structures import PROJECTION, Message
from . import library as c
from .addresses import Addresses
from .buffers import empty


class _History:
    def __init__(self) -> None:
        self.last: Message | None = None
        self.arrays: list[Tensor] = []


_history: ContextVar[_History | None] = ContextVar("history", default=None)


@contextmanager
def following_changes() -> Iterator[None]:
    """For a loop that changes no tensor in place. Results are the same up to rounding."""
    token = _history.set(_History())
    try:
        yield
    finally:
        _history.reset(token)


def _fits(m: Message) -> bool:
    if m.activation != PROJECTION or m.transposed or m.base is None or m.lattice is None or m.grid is None:
        return False
    is_diagonal = all(w.post is not None and w.mix is not None and w.mix.dim() == 1 for w in m.weightings)
    return is_diagonal and len(m.values) == 1 and len(m.grid.shape) <= 2


def _differ_only_in_values(a: Message, b: Message) -> bool:
    def addresses(m: Message) -> list[int | None]:
        assert m.lattice is not None and m.grid is not None
        large = m.base, m.lattice.weights, m.grid.taps, *m.of_lattice[:2], *m.of_grid[:2]
        return [None if tensor is None else tensor.data_ptr() for tensor in large]

    def numbers(m: Message) -> list[object]:
        return [None if tensor is None else tensor.tolist() for tensor in (m.gain, m.of_lattice.mix, m.of_grid.mix)]

    return addresses(a) == addresses(b) and numbers(a) == numbers(b)


def follow(m: Message) -> Tensor | None:
    """The message, or None if it has to be passed in the usual way."""
    history = _history.get()
    if history is None or not _fits(m):
        return None
    last, history.last = history.last, m
    if last is None or not _differ_only_in_values(last, m):
        history.arrays = []  # the first values are a softmax, and all differ from the projection that follows
        return None
    assert m.lattice is not None
    at, (_, points, channels), is_known = Addresses(), m.values.shape, bool(history.arrays)
    shapes = (m.lattice.neighbours.shape[-1], channels), (points, channels), (points,), (points,)
    layout = list(zip(shapes, [torch.float32] * 3 + [torch.int32], strict=True))
    history.arrays = history.arrays or [empty(*form) for form in layout]
    out, described = empty(m.values.shape), at.message(m)
    described.out = at(out, m.values.shape)
    described.history = ctypes.pointer(c.History(*(at(a, *f) for a, f in zip(history.arrays, layout, strict=True))))
    if is_known:
        c.call("crf_follow_changes", described, at(last.values, m.values.shape))
    else:
        c.call("crf_message", described)
    return out
