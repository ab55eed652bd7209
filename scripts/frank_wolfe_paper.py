"""Figure 1a, Figure 1b and Table 1 of the Frank-Wolfe paper, with the default Potts CRF on the VOC val images."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch

from crflayers import DenseCRF
from crflayers.metrics import confusion, mean_iou

from .common import parser, print_table
from .voc_data import labels_of, voc_images

TABLE: dict[str, Any] = {
    "PGD": "pgd",
    "PGM": "fista",
    "ADMM": "admm",
    "MF": "mf",
    "FW": "fw",
    "eFW 0.7": {"name": "efw", "regularization": 0.7},
    "eFW 0.3": {"name": "efw", "regularization": 0.3},
    "ℓ2FW": "l2fw",
}
LAMBDAS = (0.03, 0.1, 0.3, 0.7, 1, 2, 4)


def table(images: int | None) -> None:
    layers = {"CNN": lambda logits, image: logits} | {
        name: DenseCRF(21, s, 10, skip=False) for name, s in TABLE.items()
    }
    counts = torch.zeros(len(layers), 21, 21, dtype=torch.long)
    for logits, image, truth in voc_images(limit=images):
        counts += torch.stack([confusion(labels_of(layer(logits, image)), truth, 21) for layer in layers.values()])
    print_table(list(layers), [[mean_iou(matrix) for matrix in counts]])


def figure(images: int, output: Path) -> None:
    curves = TABLE | {"FW, α = 2/(k+2)": {"name": "fw", "step": "diminishing"}}
    traces, finals = (
        torch.zeros(len(curves), 11, dtype=torch.float64),
        torch.zeros(2, len(LAMBDAS), dtype=torch.float64),
    )
    for logits, image, truth in voc_images(limit=images):
        solutions = [DenseCRF(21, solver, 10).infer(logits, image, trace=True) for solver in curves.values()]
        energies = torch.stack([solution.trace.energy[:, 0] for solution in solutions if solution.trace])
        traces += (energies - energies[0, 0]) / truth.numel() / images
        for row, name in zip(finals, ("efw", "l2fw"), strict=True):
            layers = [DenseCRF(21, {"name": name, "regularization": value}, 5) for value in LAMBDAS]
            row += (
                (torch.cat([layer.infer(logits, image).energy for layer in layers]) - energies[0, 0])
                / truth.numel()
                / images
            )
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for name, trace in zip(curves, traces, strict=True):
        (line,) = left.plot(trace, marker=".", label=name)
        if name in ("PGD", "PGM", "ADMM", "MF", "FW"):
            right.axhline(trace[5].item(), color=line.get_color(), linestyle=":", label=name)
    for name, row in zip(("eFW", "ℓ2FW"), finals, strict=True):
        right.semilogx(
            LAMBDAS, row, marker="o" if name == "eFW" else "s", color="black" if name == "eFW" else "gray", label=name
        )
    left.set(title="(a) by iteration", xlabel="iteration", ylabel="change of the discrete energy per pixel")
    right.set(title="(b) after 5 iterations, by λ", xlabel="λ")
    left.legend(fontsize=8, ncols=2)
    right.legend(fontsize=8, ncols=2)
    plt.savefig(output, dpi=90)
    print_table(
        ["1000 × change of energy per pixel", *curves], ([k, *(1000 * traces[:, k]).tolist()] for k in (1, 2, 5, 10))
    )
    print_table(
        ["λ", *LAMBDAS], ([name, *(1000 * row).tolist()] for name, row in zip(("eFW", "ℓ2FW"), finals, strict=True))
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("part", choices=["table", "figure"])
    options.add_argument("--images", type=int, help="default: all for the table, 4 for the figure")
    options.add_argument("--output", type=Path, default=Path("docs/images/frank-wolfe.png"))
    args = options.parse_args()
    with torch.no_grad():
        table(args.images) if args.part == "table" else figure(args.images or 4, args.output)
