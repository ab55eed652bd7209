"""mIoU of untrained CRFs on the VOC val images, their agreement with pydensecrf, and the shortcuts' error."""

from collections import defaultdict

import torch

from crflayers import DenseCRF
from crflayers.metrics import confusion, mean_iou

from ..common import parser, print_table
from ..voc_data import labels_of, pydensecrf_call, voc_images


@torch.no_grad()
def main() -> None:
    options = parser(__doc__)
    options.add_argument("part", choices=["solvers", "pydensecrf", "shortcuts"])
    options.add_argument("--images", type=int)
    args = options.parse_args()
    if args.part == "solvers":
        settings = [("default", solver) for solver in ("mf", "efw", "l2fw", "prox_adam")] + [("readme", "mf")]
    elif args.part == "pydensecrf":
        settings = [("deeplab", "mf")]
    else:
        settings = [("deeplab", "mf"), ("readme", "mf"), ("default", "efw"), ("default", "l2fw")]
    counts: dict[str, torch.Tensor] = defaultdict(lambda: torch.zeros(21, 21, dtype=torch.long))
    comparisons = defaultdict(list)
    for logits, image, truth in voc_images(limit=args.images):
        counts["network"] += confusion(labels_of(logits), truth, 21)
        for preset, solver in settings:
            name, ours = f"{preset}, {solver}", DenseCRF.from_preset(preset, 21, solver=solver)(logits, image)
            counts[name] += confusion(labels_of(ours), truth, 21)
            if args.part == "pydensecrf":
                other = torch.from_numpy(pydensecrf_call(logits, image, preset)()).reshape(logits.shape)
                counts["pydensecrf"] += confusion(labels_of(other), truth, 21)
            elif args.part == "shortcuts":
                other = DenseCRF.from_preset(preset, 21, solver=solver, shortcuts=False)(logits, image).exp()
            else:
                continue
            same, distance = (labels_of(ours) == labels_of(other)).sum(), (ours.exp() - other).abs().sum()
            comparisons[name].append([same.item(), distance.item(), truth.numel()])
    print_table(["kernels, solver", "mIoU"], ([name, mean_iou(matrix)] for name, matrix in counts.items()))
    rows = []
    for name, per_image in comparisons.items():
        same, distance, pixels = torch.tensor(per_image, dtype=torch.float64).T
        agreement = f"{same.sum() / pixels.sum():.5%}", f"{(same / pixels).min():.5%}"
        rows.append([name, *agreement, f"{distance.sum() / pixels.sum():.1e}", f"{(distance / pixels).max():.1e}"])
    if rows:
        print_table(["kernels, solver", "same label", "worst image", "mean L1", "worst image"], rows)


if __name__ == "__main__":
    main()
