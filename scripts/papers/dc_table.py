"""Table 3 of the DC paper: the mean energy on random complete graphs, named nodes-labels-experiment."""

import math

import torch
from torch import Tensor

from crflayers import PairwiseMRF, Solution, solve

from ..common import parser, print_table

PAPER = {  # optimum, dc_max, dc_min, dc_ev, convex_qp
    "05-20-A": (2.90, 3.29, 3.34, 3.36, 7.05),
    "05-20-B": (1.07, 1.59, 1.61, 1.68, 5.43),
    "05-20-C-05": (0.00, 0.00, 0.00, 0.62, 13.22),
    "05-20-C-10": (0.00, 1.40, 1.20, 2.83, 14.09),
    "10-50-A": (14.53, 15.77, 15.90, 16.21, 33.75),
    "10-50-B": (9.75, 12.11, 12.26, 12.36, 31.89),
    "20-50-C-05": (0.00, 0.00, 0.00, 0.00, 47.94),
    "20-50-C-10": (0.00, 0.00, 0.00, 0.00, 199.04),
}
ITERATIONS = {"dc_max": 1000, "dc_min": 200, "dc_ev": 200, "convex_qp": 300}


def planted_models(nodes: int, labels: int, share: float, count: int, seed: int) -> tuple[PairwiseMRF, Tensor]:
    """Experiment C: the pairs of one labelling cost nothing, and so does a share of all the others."""
    generator, edges = torch.Generator().manual_seed(seed), torch.combinations(torch.arange(nodes)).T
    planted = torch.randint(labels, (count, nodes), generator=generator)
    is_free = torch.rand(count, edges.shape[1], labels, labels, generator=generator) < share
    is_free[torch.arange(count)[:, None], torch.arange(edges.shape[1]), planted[:, edges[0]], planted[:, edges[1]]] = (
        True
    )
    return PairwiseMRF(torch.zeros(count, nodes, labels), edges, ~is_free * -math.log(0.1)), planted


def random_models(name: str, count: int, seed: int) -> tuple[PairwiseMRF, Tensor | None]:
    nodes, labels, experiment, *percent = name.split("-")
    if experiment == "C":
        return planted_models(int(nodes), int(labels), int(percent[0]) / 100, count, seed)
    generator, edges = torch.Generator().manual_seed(seed), torch.combinations(torch.arange(int(nodes))).T
    unary = -torch.rand(count, int(nodes), int(labels), generator=generator).clamp(min=1e-9).log()
    pairwise = -torch.rand(count, edges.shape[1], int(labels), int(labels), generator=generator).clamp(min=1e-9).log()
    return PairwiseMRF(unary * (experiment == "A"), edges, pairwise), None


def cell(solution: Solution, planted: Tensor | None) -> str:
    energy = solution.energy
    accuracy = "" if planted is None else f" [{(solution.labels == planted).float().mean():.2f}]"
    return f"{energy.mean():.2f} ± {energy.std() / len(energy) ** 0.5:.2f}{accuracy}"


def row(name: str, count: int, seed: int) -> list[object]:
    """The largest models get five instances, as the paper gives its slow solvers."""
    models, planted = random_models(name, 5 if name.startswith("20") else count, seed)
    solutions = [solve(models, solver, iterations, tolerance=1e-6) for solver, iterations in ITERATIONS.items()]
    solutions += [solve(models, "anneal", 300), solve(models, "anneal", 100, restarts=32, rounding="fuse")]
    ours = [cell(solution, planted) for solution in solutions]
    return [
        name,
        *(f"{a} ({b:.2f})" for a, b in zip(ours, PAPER[name][1:], strict=False)),
        *ours[4:],
        f"({PAPER[name][0]:.2f})",
    ]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--instances", type=int, default=100)
    options.add_argument("--seed", type=int, default=0)
    args = options.parse_args()
    header = [
        "ours ± standard error [accuracy] (paper)",
        *ITERATIONS,
        "anneal",
        "anneal, 32 restarts, fused",
        "optimum",
    ]
    print_table(header, (row(name, args.instances, args.seed) for name in PAPER))
