"""Reuses the memory of large results. The system's allocator returns it after every iteration,
and touching fresh pages then costs more than the iteration does."""

import math
import weakref
from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

SMALL_BYTES = 1 << 18
IDLE_BYTES = 256 << 20
IDLE_BLOCKS = 6  # kept whatever their size, while `holders` is not empty
_DTYPES = {torch.float32: np.float32, torch.int32: np.int32, torch.int64: np.int64, torch.uint8: np.uint8}

holders: list[None] = []
# Single operations on a deque are atomic, and finalizers may run on any thread, so there is no lock.
_idle: deque[np.ndarray] = deque()


def _take(size: int) -> np.ndarray | None:
    """The smallest idle block that fits and is not much too large."""
    sizes = list(map(len, _idle.copy()))
    wanted = min([length for length in sizes if size <= length <= 2 * size], default=None)
    for _ in sizes if wanted else ():
        try:
            block = _idle.pop()
        except IndexError:
            break
        if len(block) == wanted:
            return block
        _idle.appendleft(block)
    return None


def trim() -> None:
    while sum(map(len, _idle.copy())) > IDLE_BYTES and len(_idle) > (IDLE_BLOCKS if holders else 0):
        try:
            _idle.popleft()
        except IndexError:
            break


def _give_back(block: np.ndarray) -> None:
    _idle.append(block)
    trim()


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < SMALL_BYTES:
        return torch.empty(tuple(shape), dtype=dtype, device="cpu")
    block = _take(size)
    if block is None:  # numpy asks for huge pages; and the next image may be a little larger
        block = np.empty(size * 9 // 8, np.uint8)
        block = block[-block.ctypes.data % 64 :]
    lease = np.ndarray(tuple(shape), _DTYPES[dtype], block)
    weakref.finalize(lease, _give_back, block).atexit = False
    return torch.from_numpy(lease)
