"""Figure 2 of the proximal paper: the free energy after 500 iterations against η = 1/(1 + d), on the UAI models."""

import statistics
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch

from crflayers import read_uai, solve
from crflayers.energies.spectrum import eigenvalue_range

from ..common import data_folder, parser, print_table
from .uai_table import FAMILIES, references

RATES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95, 1.0)
STYLES = {"damped_mf": "b-", "prox": "r-", "prox_adaptive": "r--"}


def at_rate(name: str, rate: float) -> dict[str, Any]:
    return {"name": name, "step": rate} if name == "damped_mf" else {"name": name, "damping": 1 / rate - 1 + 1e-9}


def main(output: Path) -> None:
    _, panels = plt.subplots(1, len(FAMILIES), figsize=(10, 3.2), layout="constrained")
    rows = []
    for family, panel in zip(FAMILIES, panels, strict=True):
        models = [read_uai(data_folder("uai") / n).to(torch.float32) for n in references() if n.startswith(family)]
        for name, style in STYLES.items():
            curve = [
                statistics.mean(
                    solve(model, at_rate(name, rate), 500, start="uniform").free_energy.item() for model in models
                )
                for rate in RATES
            ]
            panel.semilogx(RATES, curve, style, marker=".", label=name)
            rows.append([f"{family}, {name}", *curve])
        largest = statistics.mean(eigenvalue_range(model._problem())[1].item() for model in models)
        panel.axvline(1 / (1 + largest), color="orange", label="d = L")
        panel.set(title=family, xlabel="η")
    panels[0].set(ylabel="mean free energy")
    panels[0].legend(fontsize=8)
    plt.savefig(output, dpi=90)
    print_table(["η", *RATES], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("docs/images/damping.png"))
    main(options.parse_args().output)
