"""Table 1 of the proximal paper on the UAI models, and how near annealing comes to their exact optima."""

import csv
import math
import statistics
from collections.abc import Callable
from typing import Any

import torch

from crflayers import read_uai, solve

from .common import data_folder, parser, print_table

FAMILIES = ("DBN", "Grids", "Segmentation")
PAPER = {  # at its longest budget, on its own instances
    "sweep": (-2138.13, -18592.26, 75.50),
    "mf": (-1942.86, -2439.08, 75.66),
    "damped_mf": (-2047.31, -18349.03, 75.66),
    "prox": (-2081.91, -18219.45, 75.61),
    "prox_adaptive": (-2130.61, -18252.48, 75.61),
    "prox_momentum": (-2374.51, -19184.37, 73.75),
    "prox_adam": (-2107.93, -18740.36, 72.32),
}
BUDGETS = (20, 100, 500)
SEARCHES: dict[str, dict[str, Any]] = {
    "2,000 iterations": {"iterations": 2000},
    "200 iterations, 64 restarts": {"iterations": 200, "restarts": 64},
    '200 iterations, 64 restarts, rounding="fuse"': {"iterations": 200, "restarts": 64, "rounding": "fuse"},
}


def main() -> None:
    parser(__doc__).parse_args()
    folder = data_folder("uai")
    with (folder / "reference.tsv").open() as file:
        reference = {row["file"]: row for row in csv.DictReader(file, delimiter="\t")}
    models = {name: read_uai(folder / name).to(torch.float32) for name in reference}

    def means(values: dict[str, Any], of: Callable[[Any], float] = float, families: tuple = FAMILIES) -> list[float]:
        return [statistics.mean(of(v) for name, v in values.items() if name.startswith(family)) for family in families]

    def free_energies(solver: str) -> list[object]:
        budgets = [
            means({name: solve(model, solver, n).free_energy for name, model in models.items()}) for n in BUDGETS
        ]
        cells = [" / ".join(f"{value:.1f}" for value in family) for family in zip(*budgets, strict=True)]
        return [solver, *cells, " / ".join(f"{value:.1f}" for value in PAPER[solver])]

    def gaps(search: str) -> list[object]:
        optima = {name: -float(row["best_log_score"]) for name, row in reference.items()}
        found = {name: solve(model, "anneal", **SEARCHES[search]).energy.item() for name, model in models.items()}
        percent = {name: max(0, 100 * (found[name] - optima[name]) / abs(optima[name])) for name in models}
        return [search, *means(percent, families=(*FAMILIES, ("DBN", "Grids")))]

    print(f"Mean free energy after {' / '.join(map(str, BUDGETS))} iterations")
    bound = ["−log Z", *means(reference, lambda row: -float(row["log10_z"]) * math.log(10)), ""]
    print_table(["solver", *FAMILIES, "paper: DBN / GRID / SEG"], [*map(free_energies, PAPER), bound])
    print_table(["anneal, % above the optimum", *FAMILIES, "DBN and Grids"], map(gaps, SEARCHES))


if __name__ == "__main__":
    main()
