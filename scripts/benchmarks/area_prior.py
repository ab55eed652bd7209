"""A non-local energy in DenseCRF: a prior on each class's area, here the true area within a tenth."""

import torch

from crflayers import DenseCRF
from crflayers.energies import AreaPrior
from crflayers.metrics import IGNORE, confusion, mean_iou

from ..common import parser, print_table
from ..voc_data import labels_of, voc_images


@torch.no_grad()
def main() -> None:
    options = parser(__doc__)
    options.add_argument("--images", type=int, default=12)
    counts, errors = torch.zeros(3, 21, 21, dtype=torch.long), []
    for logits, image, truth in voc_images(limit=options.parse_args().images):
        known = truth != IGNORE
        shares = truth[known].bincount(minlength=21) / known.sum()
        prior = AreaPrior(0.9 * shares, 1.1 * shares, weight=100)
        outputs = (
            logits,
            DenseCRF(21, "bethe_rda", 10)(logits, image),
            DenseCRF(21, "bethe_rda", 10, terms=[prior])(logits, image),
        )
        found = torch.stack([confusion(labels_of(output), truth, 21) for output in outputs])
        counts += found
        errors.append(50 * (found.sum(1) / known.sum() - shares).abs().sum(-1))
    names = "network", "bethe_rda", "bethe_rda with the prior"
    rows = zip(names, map(mean_iou, counts), torch.stack(errors).mean(0).tolist(), strict=True)
    print_table(["", "mIoU", "misplaced area, %"], rows)


if __name__ == "__main__":
    main()
