"""How many wrong pixels `refine` removes from hard masks on VOC val, beside pydensecrf's `unary_from_labels`.

The masks are the network's own labels, and the true masks reduced to each 16×16 patch's commonest label.
pydensecrf runs its README's recipe (gt_prob 0.7, no unsure label) on the labels present, as its example does,
and on all 21. Void pixels are not scored. The intervals are 95%, by resampling the images.
"""

import numpy as np
import torch
from pydensecrf import densecrf, utils

import crflayers
from crflayers.metrics import IGNORE

from ..common import hardware, parser, print_table
from ..voc_data import labels_of, voc_images

CLASSES, PATCH = 21, 16


def in_patches(truth: torch.Tensor) -> np.ndarray:
    """A patch that is all void becomes background."""
    planes = (truth == torch.arange(CLASSES)[:, None, None]).float()
    commonest = torch.nn.functional.avg_pool2d(planes, PATCH, ceil_mode=True).argmax(0).numpy()
    return commonest.repeat(PATCH, 0).repeat(PATCH, 1)[: truth.shape[0], : truth.shape[1]]


def by_pydensecrf(image: np.ndarray, mask: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if len(labels) == 1:
        return mask
    model = densecrf.DenseCRF2D(mask.shape[1], mask.shape[0], len(labels))
    model.setUnaryEnergy(utils.unary_from_labels(np.searchsorted(labels, mask), len(labels), 0.7, zero_unsure=False))
    model.addPairwiseGaussian(3, 3)
    model.addPairwiseBilateral(80, 13, image, 10)
    return labels[np.argmax(model.inference(5), 0)].reshape(mask.shape)


METHODS = {
    "unrefined": lambda image, mask: mask,
    "`refine`": lambda image, mask: crflayers.refine(image, mask).labels,
    "`refine`, `confidence=0.7`": lambda image, mask: crflayers.refine(image, mask, confidence=0.7).labels,
    "pydensecrf, the labels present": lambda image, mask: by_pydensecrf(image, mask, np.unique(mask)),
    "pydensecrf, 21 labels": lambda image, mask: by_pydensecrf(image, mask, np.arange(CLASSES)),
}


def removed(before: np.ndarray, after: np.ndarray) -> str:
    draws = np.random.default_rng(0).integers(len(before), size=(2000, len(before)))
    low, high = np.percentile(100 - 100 * after[draws].sum(1) / before[draws].sum(1), [2.5, 97.5])
    return f"{100 - 100 * after.sum() / before.sum():.1f}% ({low:.1f} to {high:.1f})"


def main(limit: int | None) -> None:
    rows = []
    for logits, image, truth in voc_images(limit=limit):
        pixels, scored = image[0].permute(1, 2, 0).contiguous().numpy(), truth.numpy() != IGNORE
        masks = labels_of(logits).numpy(), in_patches(truth)
        rows.append([[((m(pixels, mask) != truth.numpy()) & scored).sum() for mask in masks] for m in METHODS.values()])
    wrong = np.array(rows).transpose(1, 2, 0)  # method, mask, image
    print(f"{len(rows)} images; {hardware()}")
    print_table(
        ["wrong pixels removed", "the network's labels", "16-pixel patches"],
        ([name, *map(removed, wrong[0], after)] for name, after in list(zip(METHODS, wrong, strict=True))[1:]),
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--images", type=int, help="default: all")
    main(options.parse_args().images)
