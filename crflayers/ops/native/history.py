"""Lets each message of a loop use what the last one left: the description of its filters and, for a projection, its
sums (src/changes.h tells how)."""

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

_LINE_ALIGNMENT = 16  # as in Grid::padded_width


class _Repeated:
    """The messages that go through the same filters."""

    def __init__(self, m: Message, parts: tuple) -> None:
        self.parts, self.at = parts, Addresses()  # while the parts live, nothing else has their ids
        self.described = self.at.filters(m)
        self.sums: Addresses | None = None  # keeps the history's arrays alive
        self.last: Message | None = None
        self.result: Tensor | None = None

    def send(self, m: Message) -> Tensor:
        at, out, described = Addresses(), empty(m.values.shape), self.described
        at.message(m, filters=described).out = at(out, m.values.shape)
        last = self.last if m.values is self.result else None
        self.last, self.result = (m, out) if _can_be_followed(m) else (None, None)
        # The first values are a softmax, and all differ from the projection that follows: no history is kept of them.
        if last is None or self.last is None or m.base is not last.base or _factors(m) != _factors(last):
            described.history = None
        elif described.history:
            c.call("crf_follow_changes", described, at(last.values, m.values.shape))
            return out
        else:
            self.sums = Addresses()
            described.history = ctypes.pointer(_new_history(m, self.sums))
        c.call("crf_message", described)
        return out


_loop: ContextVar[dict[tuple, _Repeated] | None] = ContextVar("loop", default=None)


@contextmanager
def following_changes() -> Iterator[None]:
    """For a loop that changes no tensor in place. Results are the same up to rounding."""
    token = _loop.set({})
    try:
        yield
    finally:
        _loop.reset(token)


def _can_be_followed(m: Message) -> bool:
    if m.activation != PROJECTION or m.transposed or m.base is None or m.lattice is None or m.grid is None:
        return False
    is_diagonal = all(w.post is not None and w.mix is not None and w.mix.dim() == 1 for w in m.weightings)
    return is_diagonal and m.values.shape[0] == 1 and len(m.grid.shape) <= 2


def _factors(m: Message) -> list[object]:
    return [None if tensor is None else tensor.tolist() for tensor in (m.gain, m.of_lattice.mix, m.of_grid.mix)]


def _new_history(m: Message, at: Addresses) -> c.History:
    assert m.lattice is not None and m.grid is not None
    (_, points, channels), width = m.values.shape, m.grid.shape[-1]
    forms = [
        ((m.lattice.neighbours.shape[-1], channels), torch.float32),
        ((points // width, width + -width % _LINE_ALIGNMENT, channels), torch.float32),
        *(((points,), dtype) for dtype in (torch.float32, torch.int32, torch.uint8)),
    ]
    return c.History(*(at(empty(*form), *form) for form in forms))


def follow(m: Message) -> Tensor | None:
    """The message, or None outside a loop."""
    loop = _loop.get()
    if loop is None:
        return None
    shape, *of_grid = m.grid or [None]
    parts = *(m.lattice or ()), *of_grid, *m.of_lattice[:2], *m.of_grid[:2]
    key = m.values.shape, shape, *map(id, parts)
    if key not in loop:
        loop[key] = _Repeated(m, parts)
    return loop[key].send(m)
