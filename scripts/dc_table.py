"""Table 3 of the DC paper: the mean energy on random complete graphs, named nodes-labels-experiment."""

import torch

from crflayers import PairwiseMRF, solve

from .common import parser, print_table

PAPER = {  # optimum, dc_max, dc_min, dc_ev, convex_qp
    "05-20-A": (2.90, 3.29, 3.34, 3.36, 7.05),
    "05-20-B": (1.07, 1.59, 1.61, 1.68, 5.43),
    "10-50-A": (14.53, 15.77, 15.90, 16.21, 33.75),
}
ITERATIONS = {"dc_max": 1000, "dc_min": 200, "dc_ev": 200, "convex_qp": 300}


def random_models(name: str, count: int, seed: int) -> PairwiseMRF:
    nodes, labels, experiment = name.split("-")
    generator, edges = torch.Generator().manual_seed(seed), torch.combinations(torch.arange(int(nodes))).T
    unary = -torch.rand(count, int(nodes), int(labels), generator=generator).clamp(min=1e-9).log()
    pairwise = -torch.rand(count, edges.shape[1], int(labels), int(labels), generator=generator).clamp(min=1e-9).log()
    return PairwiseMRF(unary * (experiment == "A"), edges, pairwise)


def row(name: str, count: int, seed: int) -> list[object]:
    models = random_models(name, count, seed)
    energies = [solve(models, solver, iterations, tolerance=1e-6).energy for solver, iterations in ITERATIONS.items()]
    energies += [solve(models, "anneal", 300).energy, solve(models, "anneal", 100, restarts=32, rounding="fuse").energy]
    ours = [f"{e.mean():.2f} ± {e.std() / count**0.5:.2f}" for e in energies]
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
    header = ["ours ± standard error (paper)", *ITERATIONS, "anneal", "anneal, 32 restarts, fused", "optimum"]
    print_table(header, (row(name, args.instances, args.seed) for name in PAPER))
