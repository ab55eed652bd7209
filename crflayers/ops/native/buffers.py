"""Reuses the memory of large results. The system's allocator returns it after every iteration,
and touching fresh pages then costs more than the iteration does."""

import math
import weakref
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

SMALL_BYTES = 1 << 20
IDLE_BYTES = 256 << 20
IDLE_BLOCKS = 4  # kept whatever their size, while `holders` is not empty

holders: list[None] = []
# Single operations on a deque are atomic, and finalizers may run on any thread, so there is no lock.
_idle: deque[Tensor] = deque()


def _take(size: int) -> Tensor | None:
    for _ in range(len(_idle)):
        try:
            block = _idle.pop()
        except IndexError:
            break
        if size <= len(block) <= size * 3 // 2:
            return block
        _idle.appendleft(block)
    return None


def trim() -> None:
    while sum(map(len, _idle.copy())) > IDLE_BYTES and len(_idle) > (IDLE_BLOCKS if holders else 0):
        try:
            _idle.popleft()
        except IndexError:
            break


def _give_back(block: Tensor) -> None:
    _idle.append(block)
    trim()


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < SMALL_BYTES:
        return torch.empty(tuple(shape), dtype=dtype, device="cpu")
    block = _take(size)
    if block is None:
        block = torch.empty(size, dtype=torch.uint8, device="cpu")
    lease = block.numpy()[:size].view(str(dtype).removeprefix("torch.")).reshape(shape)
    weakref.finalize(lease, _give_back, block).atexit = False
    return torch.from_numpy(lease)
