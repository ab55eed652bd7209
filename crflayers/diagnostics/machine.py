"""What a bug report needs to say of the software and the device."""

import platform
import warnings

import torch

from .. import __version__
from ..ops import backends


def visible_devices() -> list[torch.device]:
    """The CPU first."""
    present = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return [torch.device(kind) for kind in present if present[kind]]


def backend_for(device: torch.device) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `software` gives the reason
        return backends.select(device)[0]


def software() -> list[str]:
    lines = [f"crflayers {__version__}, torch {torch.__version__}, {torch.get_num_threads()} threads"]
    for name in backends.NAMES:
        backend = backends.load(name)
        lines.append(f"{name:7} " + (f"not available: {backend}" if isinstance(backend, str) else backend.description))
    return lines


def hardware(device: torch.device) -> list[str]:
    lines = [f"Python {platform.python_version()} on {platform.platform()}"]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        lines.append(f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB, {toolkit}")
    return lines
