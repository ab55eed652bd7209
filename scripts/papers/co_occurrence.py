"""Table 4 of the proximal paper on the VOC val images: DeepLab's CRF, with and without a co-occurrence prior.

The paper does not give its prior. Here two object classes cost WEIGHT if no train mask shows both.
"""

import torch
from torch import Tensor

from crflayers import DenseCRF
from crflayers.energies import CoOccurrence
from crflayers.metrics import IGNORE, confusion
from crflayers.train.commands import compose
from crflayers.train.data.dataset import Segmentation

from ..common import parser, print_table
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
def main(images: int | None) -> None:
    prior = [CoOccurrence(WEIGHT * never_together())]
    runs: list[tuple[str, str, list]] = [(f"{name}, no prior", name, []) for name in WITHOUT] + [
        (name, name, prior) for name in WITH
    ]
    layers = [
        DenseCRF.from_preset("deeplab", 21, solver=SOLVERS[s], iterations=ITERATIONS, terms=t) for _, s, t in runs
    ]
    counts, measures = [], []
    for logits, image, truth in voc_images(limit=images):
        solutions = [crf.infer(logits, image) for crf in layers]
        counts.append(torch.stack([confusion(solution.labels[0], truth, 21) for solution in solutions]))
        measures.append([1000 * solution.free_energy.item() / truth.numel() for solution in solutions])
    above = torch.tensor(measures) - torch.tensor(measures)[:, len(WITHOUT), None]
    energies = [f"{d.mean():+.2f} ± {1.96 * d.std() / len(d) ** 0.5:.2f}" for d in above.T[len(WITHOUT) :]]
    print_table(
        ["", "mIoU, gain (95% interval)", "free energy per 1000 pixels, less mf's"],
        zip([name for name, *_ in runs], gains(torch.stack(counts)), [""] * len(WITHOUT) + energies, strict=True),
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--images", type=int, help="default: all")
    main(options.parse_args().images)
