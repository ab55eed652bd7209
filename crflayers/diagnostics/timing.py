"""Times the default layer on a device's own back end and on `torch`, taking turns."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from ..demo.scenes import make_scene
from ..layers.dense.layer import DenseCRF
from ..ops import use_backend

CLASSES = 21


class Timing(NamedTuple):
    seconds: float  # the median
    peak_bytes: int | None  # beyond the inputs; known only for CUDA and ROCm


def _batch(images: int, side: int) -> tuple[Tensor, Tensor, Tensor]:
    scenes = [make_scene(seed, side) for seed in range(images)]
    image, truth = (torch.stack([torch.from_numpy(array) for array in part]) for part in zip(*scenes, strict=True))
    noise = torch.randn(images, CLASSES, side, side, generator=torch.Generator().manual_seed(0))
    return noise + 2 * one_hot(truth.long(), CLASSES).movedim(-1, 1), image.movedim(-1, 1).contiguous(), truth.long()


def _measured(work: Callable[[], object], device: torch.device) -> Timing:
    is_cuda, module = device.type == "cuda", torch.get_device_module(device)
    wait = (lambda: module.synchronize(device)) if is_cuda else module.synchronize
    wait()
    if is_cuda:
        module.reset_peak_memory_stats(device)
    held, start = module.memory_allocated(device) if is_cuda else 0, time.perf_counter()
    work()
    wait()
    return Timing(time.perf_counter() - start, module.max_memory_allocated(device) - held if is_cuda else None)


def timings(
    device: torch.device, backends: Sequence[str], images: int, side: int, repeats: int
) -> dict[tuple[str, str], Timing]:
    """By task and back end. A first round, which compiles, does not count."""
    logits, image, truth = (tensor.to(device).contiguous() for tensor in _batch(images, side))
    crf = DenseCRF(CLASSES, shortcuts=False, device=device)
    tasks = {
        "inference": torch.no_grad()(lambda: crf(logits, image)),
        "training step": lambda: cross_entropy(crf(logits.detach().requires_grad_(), image), truth).backward(),
    }
    rounds = defaultdict(list)
    for _ in range(repeats + 1):
        for task, work in tasks.items():
            for backend in backends:
                with use_backend(backend):
                    rounds[task, backend].append(_measured(work, device))
    return {
        key: Timing(statistics.median(timing.seconds for timing in counted), counted[-1].peak_bytes)
        for key, (_, *counted) in rounds.items()
    }
