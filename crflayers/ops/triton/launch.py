"""The one place where kernels are launched, with the settings that production uses."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

THREADS = 128
LANES = 256
TILE = 1024
MAX_COLUMNS = 256
MAX_NARROW = 2**30  # elements of an array with 32-bit offsets; masked lanes may point as far again
# Fused multiply-adds would round ties differently from the reference, and so build another lattice.
_EXACT = {"locate", "rank", "weigh"}


class KernelFailure(RuntimeError):
    """A kernel could not be compiled or launched, so the `torch` back end has to serve."""


def options(kernel: Any) -> dict[str, Any]:
    return {"num_warps": THREADS // 32, "enable_fp_fusion": kernel.fn.__name__ not in _EXACT}


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    if programs == 0:
        return
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    ready = [argument.contiguous() if isinstance(argument, Tensor) else argument for argument in arguments]
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(programs,)](*ready, **constants, **options(kernel))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers, drivers and caches each fail in their own way
        raise KernelFailure(f"kernel {kernel.fn.__name__} failed ({type(error).__name__}: {error})") from error


def indexed(kernel: Any, programs: int, *arguments: Any, largest: int = 0, **constants: Any) -> None:
    """`largest` bounds the integers of the kernel that are not offsets into its arrays."""
    largest = max(largest, *(argument.numel() for argument in arguments if isinstance(argument, Tensor)))
    launch(kernel, programs, *arguments, **constants, INDEX=tl.int32 if largest <= MAX_NARROW else tl.int64)


def pitch(channels: int) -> int:
    return channels if channels <= 2 else 4 * triton.cdiv(channels, 4)


def padded_rows(like: Tensor, rows: int) -> Tensor:
    """Room for rows like those of `like`; for one at least, since an empty tensor has no address."""
    return like.new_empty(max(rows, 1), pitch(like.shape[-1]))


def on_lanes(kernel: Any, count: int, *arguments: Any, **constants: Any) -> None:
    indexed(kernel, triton.cdiv(count, LANES), *arguments, **constants, BLOCK=LANES)


def on_elements(kernel: Any, rows: int, channels: int, *arguments: Any, **constants: Any) -> None:
    shape = {"CHANNELS": channels, "PITCH": pitch(channels), "BLOCK": 4 * THREADS}
    indexed(kernel, triton.cdiv(rows * shape["PITCH"], shape["BLOCK"]), *arguments, **constants, **shape)


def on_quads(kernel: Any, rows: int, width: int, *arguments: Any) -> None:
    """For padded rows of this width."""
    quad = min(width, 4)
    indexed(kernel, triton.cdiv(rows * width // quad, THREADS), *arguments, PITCH=width, QUAD=quad, BLOCK=THREADS)


def tile_shape(channels: int) -> dict[str, int]:
    columns = min(triton.next_power_of_2(channels), MAX_COLUMNS)
    rows = 2 if columns == MAX_COLUMNS else min(TILE // columns, THREADS)  # four of the longest would spill
    return {"CHANNELS": channels, "ROWS": rows, "COLUMNS": columns}


def on_tiles(
    kernel: Any, rows: int, channels: int, *arguments: Any, whole_rows: bool = False, **constants: Any
) -> None:
    shape = tile_shape(channels)
    programs = triton.cdiv(rows, shape["ROWS"]) * (1 if whole_rows else triton.cdiv(channels, shape["COLUMNS"]))
    indexed(kernel, programs, *arguments, **constants, **shape)
