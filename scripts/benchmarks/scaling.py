"""How time and peak memory grow: with the size of the input, and with the iterations in training.

Each case runs in a fresh process on Linux, with shortcuts off. Memory is the peak beyond the inputs.
"""

import math
import multiprocessing
import statistics
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from crflayers import DenseCRF

from ..common import hardware, memory, parser, print_table, seconds
from ..voc_data import voc_images

SIZES = {  # batch, labels, shape
    "a VOC image": (1, 21, (375, 500)),
    "1024×2048, 19 labels": (1, 19, (1024, 2048)),
    "a tenth of that": (1, 19, (324, 648)),
    "128³, 21 labels": (1, 21, (128, 128, 128)),
    "150 labels": (1, 150, (375, 500)),
    "2 labels": (1, 2, (375, 500)),
    "a batch of 8": (8, 21, (375, 500)),
}


def make_input(photo: Tensor, batch: int, labels: int, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The photograph is tiled to size. A volume is a grey window that slides over it."""
    if len(shape) == 3:
        image = torch.stack([photo[:, 1:2, z : z + shape[1], 2 * z : 2 * z + shape[2]] for z in range(shape[0])], 2)
    else:
        image = photo.tile(batch, 1, 4, 6)[..., : shape[0], : shape[1]].contiguous()
    return interpolate(3 * torch.randn(batch, labels, *(side // 16 for side in shape)), shape), image


def measure(
    photo: Tensor, size: tuple, iterations: int, training: bool, recompute: bool, solver: str = "l2fw"
) -> tuple[float, float]:
    """Seconds of a warm call, and peak bytes."""
    crf, (logits, image) = (
        DenseCRF(size[1], solver, iterations, recompute=recompute, shortcuts=False),
        make_input(photo, *size),
    )

    def call(scores: Tensor, guide: Tensor) -> None:
        with torch.set_grad_enabled(training):
            output = crf(scores.detach().requires_grad_(training), guide)
        if training:
            output.backward(scores)

    call(*make_input(photo, 1, size[1], (16, 16)))  # loads the code
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    call(logits, image)
    peak = memory("VmHWM") - before
    return statistics.median(seconds(lambda: call(logits, image)) for _ in range(1 if training else 3)), peak


def main() -> None:
    parser(__doc__).parse_args()
    print(hardware())
    photo = next(image for _, image, _ in voc_images() if image.shape[2:] == (375, 500))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = []
        for name, size in SIZES.items():
            (time, peak), scores = (
                pool.apply(measure, (photo, size, 5, False, False)),
                size[0] * size[1] * math.prod(size[2]),
            )
            rows.append(
                [
                    name,
                    f"{scores / 1e6:.1f}",
                    time,
                    f"{peak / 1e6:.0f}",
                    f"{1e9 * time / scores:.0f}",
                    f"{peak / scores:.0f}",
                ]
            )
        print_table(["inference", "million logits", "s", "MB", "ns per logit", "bytes per logit"], rows)
        rows = []
        for solver, recompute in (("l2fw", False), ("l2fw", True), ("prox_adam", True)):
            results = [pool.apply(measure, (photo, SIZES["a VOC image"], n, True, recompute, solver)) for n in (5, 50)]
            growth = (results[1][1] - results[0][1]) / 45 / (4 * 21 * 375 * 500)
            rows.append(
                [
                    f"{solver}, recompute={recompute}",
                    *(f"{peak / 1e6:.0f} MB, {time:.1f} s" for time, peak in results),
                    growth,
                ]
            )
        print_table(
            ["forward and backward", "5 iterations", "50 iterations", "logits-sized tensors per iteration"], rows
        )


if __name__ == "__main__":
    main()
