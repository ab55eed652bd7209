"""Show which back ends are active, and why."""

import argparse
import warnings

import torch

from .. import __version__
from ..layers.dense import DenseCRF
from ..layers.kernels import BilateralKernel, SpatialKernel
from ..ops import backends

TOLERANCE = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="compare outputs and gradients with the reference on the CPU"
    )


def _results(device: torch.device, dtype: torch.dtype, size: int) -> list[torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    results = []
    for solver in ("mf", "l2fw"):
        kernels = [BilateralKernel(6, 60), SpatialKernel(1)]
        crf = DenseCRF(5, solver, 2, kernels, learn=["weights", "bandwidths"]).to(device, dtype)
        logits, image, probe = (
            torch.rand(2, c, size, size + 3, generator=generator).to(device, dtype) for c in (5, 3, 5)
        )
        output = crf(logits.requires_grad_(), image).exp()
        learned = [p for p in crf.parameters() if p.requires_grad]
        results += [output.detach(), *torch.autograd.grad((output * probe).sum(), [logits, *learned])]
    return [result.cpu() for result in results]


def _difference(device: torch.device, name: str) -> float:
    size = 4 if name == "triton" and device.type == "cpu" else 30  # Triton's interpreter is slow
    found = _results(device, torch.float32, size)
    with backends.use_backend("torch"):
        expected = _results(torch.device("cpu"), torch.float64 if name == "torch" else torch.float32, size)
    return (
        torch.stack([(a - b).abs().max() / b.abs().max().clamp(min=1) for a, b in zip(found, expected, strict=True)])
        .max()
        .item()
    )


def run(args: argparse.Namespace) -> int:
    print(f"crflayers {__version__}, torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in backends.NAMES:
        backend = backends.load(name)
        print(f"{name:7}", f"not available: {backend}" if isinstance(backend, str) else backend.description)
    present = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    failed = False
    for device in (torch.device(kind) for kind in present if present[kind]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the reason is printed above
            name = backends.select(device)[0]
        print(f"{device} tensors use {name}")
        if args.check:
            difference = _difference(device, name)
            passed = difference < TOLERANCE and name not in backends.failures
            print(
                f"  check {'passed' if passed else 'FAILED'}: outputs and gradients differ by {difference:.1e}",
                backends.failures.get(name, ""),
            )
            failed |= not passed
    if not present["cuda"]:
        print("no CUDA or ROCm device is visible")
    return int(failed)
