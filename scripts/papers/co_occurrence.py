"""Table 4 of the proximal paper on the VOC val images: DeepLab's CRF, with and without a co-occurrence prior.

The paper does not give its prior. Here two object classes cost WEIGHT if no train mask shows both.
"""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from crflayers import DenseCRF
from crflayers.energies import CoOccurrence
from crflayers.metrics import IGNORE, confusion
from crflayers.train.commands import compose
from crflayers.train.data.dataset import Segmentation

from ..common import add_checkpoints, checkpointed, parser, print_table
from ..voc_data import gains, voc_images, voc_overrides
from .uai_table import SOLVERS

WEIGHT, ITERATIONS = 10.0, 20
WITHOUT = ("mf", "prox_adam")
WITH = ("mf", "damped_mf", "prox", "prox_momentum, the paper's form", "prox_adam")


def never_together() -> Tensor:
    data, together = Segmentation(compose(voc_overrides())["data"], "train_large"), torch.eye(21, dtype=torch.bool)
    for sample in data.samples:
        present = torch.from_numpy(data.source.read_labels(sample)).flatten().bincount(minlength=IGNORE)[:21] > 0
        together |= present[:, None] & present
    return ~together


@torch.no_grad()
def measure(layers: list[DenseCRF], logits: Tensor, image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Each layer's confusion matrix, and its free energy per 1000 pixels."""
    solutions = [crf.infer(logits, image) for crf in layers]
    counts = torch.stack([confusion(solution.labels[0], truth, 21) for solution in solutions])
    return counts, torch.cat([1000 * solution.free_energy / truth.numel() for solution in solutions])


def main(images: int | None, checkpoints: Path | None) -> None:
    prior = [CoOccurrence(WEIGHT * never_together())]
    runs: list[tuple[str, str, list]] = [(f"{name}, no prior", name, []) for name in WITHOUT] + [
        (name, name, prior) for name in WITH
    ]
    layers = [
        DenseCRF.from_preset("deeplab", 21, solver=SOLVERS[s], iterations=ITERATIONS, terms=t) for _, s, t in runs
    ]
    results = [
        checkpointed(checkpoints, f"co-occurrence-{index}-of-{images or 'all'}", partial(measure, layers, *example))
        for index, example in enumerate(voc_images(limit=images))
    ]
    counts, measures = (torch.stack(column) for column in zip(*results, strict=True))
    above = measures - measures[:, len(WITHOUT), None]
    energies = [f"{d.mean():+.2f} ± {1.96 * d.std() / len(d) ** 0.5:.2f}" for d in above.T[len(WITHOUT) :]]
    print_table(
        ["", "mIoU, gain (95% interval)", "free energy per 1000 pixels, less mf's"],
        zip([name for name, *_ in runs], gains(counts), [""] * len(WITHOUT) + energies, strict=True),
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--images", type=int, help="default: all")
    add_checkpoints(options)
    args = options.parse_args()
    main(args.images, args.checkpoints)
