"""Why learning alone makes ℓ2FW worse in Figure 1c: its experiment again, with one thing changed at a time.

For images that the network has not seen, a CRF learns on every other val image and is scored on the rest, and the other
way round. Its control learns on as many train images. Every run takes about as many steps.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from crflayers import DenseCRF

from ..common import add_checkpoints, checkpointed, parser, print_table
from ..voc_data import gains
from .frank_wolfe import EPOCHS, confusions, crops, layer, one_epoch


class Variant(NamedTuple):
    method: str = "ℓ2FW"
    rate: float = 0.01
    loss: str = "cross_entropy"
    skip: bool | None = None
    split: str = "train"
    in_halves: bool = False
    seed: int = 0


VARIANTS = {
    "as in Figure 1c": Variant(),
    "soft IoU as the loss": Variant(loss="soft_iou"),
    "without the skip": Variant(skip=False),
    "a rate of 0.001": Variant(rate=0.001),
    "a rate of 0.1": Variant(rate=0.1),
    "half of the val images": Variant(split="val", in_halves=True),
    "half of the train images": Variant(in_halves=True),
    "mean field": Variant("MF"),
    "mean field with the skip": Variant("MF", skip=True),
    **{f"as in Figure 1c, seed {seed}": Variant(seed=seed) for seed in (1, 2)},
    **{f"without the skip, seed {seed}": Variant(skip=False, seed=seed) for seed in (1, 2)},
}


def fresh(variant: Variant) -> DenseCRF:
    torch.manual_seed(variant.seed)
    return layer(variant.method, "joint", **({} if variant.skip is None else {"skip": variant.skip}))


def trained(variant: Variant, examples: list[Any], epochs: int) -> DenseCRF:
    crf = fresh(variant)
    optimizer = torch.optim.SGD([p for p in crf.parameters() if p.requires_grad], variant.rate, 0.9)
    for _ in range(epochs):
        one_epoch(crf, optimizer, examples, variant.loss)
    return crf


def before_and_after(variant: Variant, images: int | None) -> dict[str, Tensor]:
    """The val images' confusions, and the mean weight that a label then gives itself, summed over the kernels."""
    examples = crops(variant.split, images)
    parts = [examples[1::2], examples[::2]] if variant.in_halves else [examples]
    layers = [trained(variant, part, EPOCHS * len(parts)) for part in parts]
    counts = confusions([fresh(variant), *layers], images)
    index = torch.arange(len(counts))
    own = [crf.compatibility(k.weight, torch.empty(0)).diagonal().mean() for crf in layers for k in crf.kernels]
    return {
        "counts": torch.stack([counts[:, 0], counts[index, 1 + index % len(parts)]], 1),
        "weight": torch.stack(own).sum().detach() / len(layers),
    }


def main(images: int | None, checkpoints: Path | None) -> None:
    rows = []
    for name, variant in VARIANTS.items():
        key = f"cause-{name.replace(' ', '-')}-{images or 'all'}"
        found = checkpointed(checkpoints, key, partial(before_and_after, variant, images))
        rows.append([name, *gains(found["counts"]), f"{found['weight']:.2f}"])
    print_table(["", "mIoU at the start", "learned, gain (95% interval)", "a label's own weight, from 2"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--images", type=int, help="default: all")
    add_checkpoints(options)
    args = options.parse_args()
    main(args.images, args.checkpoints)
