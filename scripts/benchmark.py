"""Whole calls, lattice included, beside pydensecrf on VOC images with 21 labels; prints the table and draws the plot.

Each contender in turn goes through all the images, after one call to warm up. pydensecrf uses one thread.
"""

import statistics
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from crflayers import DenseCRF
from crflayers.compat.pydensecrf import densecrf

from .common import hardware, parser, print_table, seconds
from .voc_data import pydensecrf_call, voc_images

PRESETS = ("readme", "deeplab")


def contenders(logits: Tensor, image: Tensor, preset: str, threads: int) -> dict[str, Callable[[], object]]:
    flat, gradient = torch.randn_like(logits), torch.randn_like(logits)

    def layer(**options: object) -> DenseCRF:
        return DenseCRF.from_preset(preset, 21, **options).to(logits.device)

    def inference(crf: DenseCRF, scores: Tensor = logits, count: int = threads) -> Callable[[], object]:
        def call() -> None:
            torch.set_num_threads(count)
            with torch.no_grad():
                crf(scores, image)
            torch.set_num_threads(threads)

        return call

    def training(crf: DenseCRF) -> Callable[[], object]:
        return lambda: crf(logits.detach().requires_grad_(), image).backward(gradient)

    return {
        "pydensecrf": pydensecrf_call(logits, image, preset),
        "mf": inference(layer()),
        "l2fw": inference(layer(solver="l2fw")),
        "mf, 1 thread": inference(layer(), count=1),
        "mf, shortcuts off": inference(layer(shortcuts=False)),
        "l2fw, shortcuts off": inference(layer(solver="l2fw", shortcuts=False)),
        "mf, flat random logits": inference(layer(), flat),
        "the pydensecrf stand-in": pydensecrf_call(logits, image, preset, densecrf),
        "l2fw, forward and backward": training(layer(solver="l2fw")),
        "the same, shortcuts off": training(layer(solver="l2fw", shortcuts=False)),
        "the same, learning bandwidths too": training(layer(solver="l2fw", learn=["weights", "bandwidths"])),
    }


def plot(ratios: dict[str, dict[str, float]], output: Path) -> None:
    _, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    for shift, (preset, by_name) in zip((-0.2, 0.2), ratios.items(), strict=True):
        bars = axes.barh(
            [i + shift for i in range(len(by_name))], list(by_name.values()), 0.4, label=f"{preset} preset"
        )
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
        axes.set_yticks(range(len(by_name)), list(by_name))
    axes.invert_yaxis()
    axes.set_xlabel("times as fast as pydensecrf's inference")
    axes.legend()
    plt.savefig(output, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--images", type=int, default=4)
    options.add_argument("--threads", type=int, default=2)
    options.add_argument("--device", default="cpu")
    options.add_argument("--output", type=Path, default=Path("docs/images/speed.png"))
    args = options.parse_args()
    torch.set_num_threads(args.threads)
    samples = [(logits.to(args.device), image.to(args.device)) for logits, image, _ in voc_images(limit=args.images)]
    times: dict[str, dict[str, float]] = {preset: {} for preset in PRESETS}
    for preset in PRESETS:
        per_image = [contenders(*sample, preset, args.threads) for sample in samples]
        for name in per_image[0]:
            per_image[-1][name]()  # warms up
            times[preset][name] = statistics.mean(seconds(works[name]) for works in per_image)
    ratios = {preset: {name: t["pydensecrf"] / value for name, value in t.items()} for preset, t in times.items()}
    print(f"{hardware()}; device {args.device}; mean of {len(samples)} images")
    cells = (
        [name, *(c for p in PRESETS for c in (f"{1000 * times[p][name]:.0f}", f"{ratios[p][name]:.1f}×"))]
        for name in times["readme"]
    )
    print_table(["", "readme, ms", "ratio", "deeplab, ms", "ratio"], cells)
    plot(ratios, args.output)


if __name__ == "__main__":
    main()
