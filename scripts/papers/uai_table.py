"""Table 1 of the proximal paper on the UAI models, and how near annealing comes to their exact optima."""

import csv
import math
import statistics
from collections.abc import Callable
from typing import Any

import torch

from crflayers import PairwiseMRF, read_uai, solve
from crflayers.energies.spectrum import eigenvalue_range

from ..common import data_folder, parser, print_table

FAMILIES = ("DBN", "Grids", "Segmentation")
PAPER = {  # at its longest budget, on its own instances
    "sweep": (-2138.13, -18592.26, 75.50),
    "mf": (-1942.86, -2439.08, 75.66),
    "damped_mf": (-2047.31, -18349.03, 75.66),
    "prox": (-2081.91, -18219.45, 75.61),
    "prox_adaptive": (-2130.61, -18252.48, 75.61),
    "prox_momentum, the paper's form": (-2374.51, -19184.37, 73.75),
    "prox_adam, the paper's form": (-2107.93, -18740.36, 72.32),
}
SOLVERS: dict[str, Any] = {name: name for name in ("sweep", "mf", "damped_mf", "prox", "prox_adaptive")} | {
    "prox_momentum, the paper's form": {"name": "prox_momentum", "bias_correction": False, "adaptive": True},
    "prox_adam, the paper's form": {
        "name": "prox_adam",
        "momentum": 0.99,
        "variance_decay": 0.001,
        "bias_correction": False,
        "overshoot": True,
    },
    "prox_adam, γ₁ = 0.99 from m = 0": {"name": "prox_adam", "momentum": 0.99, "bias_correction": False},
    "prox_momentum": "prox_momentum",
    "prox_adam": "prox_adam",
}
BUDGETS = (20, 500, 2000)
SEARCHES: dict[str, dict[str, Any]] = {
    "2,000 iterations": {"iterations": 2000},
    "200 iterations, 64 restarts": {"iterations": 200, "restarts": 64},
    '200 iterations, 64 restarts, rounding="fuse"': {"iterations": 200, "restarts": 64, "rounding": "fuse"},
}


def references() -> dict[str, dict[str, str]]:
    with (data_folder("uai") / "reference.tsv").open() as file:
        return {row["file"]: row for row in csv.DictReader(file, delimiter="\t")}


def free_energy(model: PairwiseMRF, name: str, iterations: int) -> float:
    """From a uniform start. The paper does not give ADAM's d; its form gets d = L, like the others."""
    solver = SOLVERS[name]
    if name == "prox_adam, the paper's form":
        solver = solver | {"damping": eigenvalue_range(model._problem())[1].item()}
    return solve(model, solver, iterations, start="uniform").free_energy.item()


def main() -> None:
    parser(__doc__).parse_args()
    folder, reference = data_folder("uai"), references()
    models = {name: read_uai(folder / name).to(torch.float32) for name in reference}

    def means(values: dict[str, Any], of: Callable[[Any], float] = float, families: tuple = FAMILIES) -> list[float]:
        return [statistics.mean(of(v) for name, v in values.items() if name.startswith(family)) for family in families]

    def free_energies(solver: str) -> list[object]:
        budgets = [means({name: free_energy(model, solver, n) for name, model in models.items()}) for n in BUDGETS]
        cells = [" / ".join(f"{value:.1f}" for value in family) for family in zip(*budgets, strict=True)]
        return [solver, *cells, " / ".join(f"{value:.1f}" for value in PAPER.get(solver, ()))]

    def gaps(search: str) -> list[object]:
        optima = {name: -float(row["best_log_score"]) for name, row in reference.items()}
        found = {name: solve(model, "anneal", **SEARCHES[search]).energy.item() for name, model in models.items()}
        percent = {name: max(0, 100 * (found[name] - optima[name]) / abs(optima[name])) for name in models}
        return [search, *means(percent, families=(*FAMILIES, ("DBN", "Grids")))]

    print(f"Mean free energy after {' / '.join(map(str, BUDGETS))} iterations")
    bound = ["−log Z", *means(reference, lambda row: -float(row["log10_z"]) * math.log(10)), ""]
    print_table(["solver", *FAMILIES, "paper: DBN / GRID / SEG"], [*map(free_energies, SOLVERS), bound])
    print_table(["anneal, % above the optimum", *FAMILIES, "DBN and Grids"], map(gaps, SEARCHES))


if __name__ == "__main__":
    main()
