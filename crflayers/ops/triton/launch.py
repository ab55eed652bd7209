"""The one place where kernels are launched, with the settings that production uses."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

LANES = 256
TILE = 1024
MAX_COLUMNS = 256
# Fused multiply-adds would round ties differently from the reference, and so build another lattice.
_EXACT = {"locate", "rank", "weigh"}


class KernelFailure(RuntimeError):
    """A kernel could not be compiled or launched, so the `torch` back end has to serve."""


def options(kernel: Any) -> dict[str, Any]:
    return {"num_warps": 4, "enable_fp_fusion": kernel.fn.__name__ not in _EXACT}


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


def on_lanes(kernel: Any, count: int, *arguments: Any) -> None:
    launch(kernel, triton.cdiv(count, LANES), *arguments, BLOCK=LANES)


def on_tiles(
    kernel: Any, rows: int, channels: int, *arguments: Any, whole_rows: bool = False, **constants: Any
) -> None:
    """A few tile shapes serve every channel count, so a new count rarely compiles anything."""
    columns = min(triton.next_power_of_2(channels), MAX_COLUMNS)
    height = min(TILE // columns, 128)
    programs = triton.cdiv(rows, height) * (1 if whole_rows else triton.cdiv(channels, columns))
    launch(kernel, programs, *arguments, **constants, ROWS=height, COLUMNS=columns)
