"""A collective graphical model: infers where birds flew from noisy counts per cell and week.

The paper's sizes are the entries of a transition table: 625, 10,000 and 50,625, from grids of side
5, 10 and 15. At the smallest, an interior-point solver (CVXPY with Clarabel) solves the same problem.
"""

from typing import Any

import cvxpy
import torch
from torch import Tensor

from crflayers import ChainCRF, Solution
from crflayers.energies import PoissonCounts

from ..common import hardware, parser, print_table, side_by_side

WEEKS, POPULATION, BACKGROUND = 20, 1000, 1.0
PAPER_SECONDS = {5: 0.19, 10: 2.7, 15: 14}
SOLVER = {"name": "bethe_md", "step": 0.1, "decay": 0}


def _moves(side: int, wind: float) -> Tensor:
    cells = torch.cartesian_prod(torch.arange(side), torch.arange(side)).double() / side
    return (-12 * (cells[None] - cells[:, None] - wind).square().sum(-1)).log_softmax(-1)


def migration(side: int, seed: int = 0) -> tuple[ChainCRF, Tensor]:
    """The model knows how birds spread, but not the wind that carries them; the counts have to tell."""
    generator, flights = torch.Generator().manual_seed(seed), _moves(side, 0.05).exp()
    places = [torch.zeros(POPULATION, dtype=torch.long)]
    for _ in range(WEEKS):
        places.append(torch.multinomial(flights[places[-1]], 1, generator=generator)[:, 0])
    present = torch.stack([week.bincount(minlength=side**2) for week in places[1:]]).double()
    counts = torch.poisson(present + BACKGROUND, generator)
    crf = ChainCRF(
        side**2, terms=[PoissonCounts(counts, POPULATION, background=BACKGROUND)], solver=SOLVER, iterations=2000
    ).double()
    zeros = torch.zeros(side**2)
    crf.load_state_dict({"transitions": _moves(side, 0), "start_transitions": zeros, "end_transitions": zeros})
    return crf, counts


@torch.no_grad()
def infer(crf: ChainCRF) -> Solution:
    return crf.infer(torch.zeros(1, WEEKS, crf.num_tags, dtype=torch.float64), tolerance=1e-7)


def convex_problem(transitions: Tensor, counts: Tensor) -> tuple[Any, Any]:
    """The free energy over the local polytope, with the entropy as a sum of conditional entropies."""
    weeks, cells = counts.shape
    nodes = cvxpy.Variable((weeks, cells), nonneg=True)
    likelihood = cvxpy.sum(cvxpy.multiply(counts.numpy(), cvxpy.log(POPULATION * nodes + BACKGROUND)))
    objective = cvxpy.sum(nodes) - likelihood / POPULATION - cvxpy.sum(cvxpy.entr(nodes[0]))
    constraints = [cvxpy.sum(nodes[0]) == 1]
    for week in range(weeks - 1):
        edges = cvxpy.Variable((cells, cells), nonneg=True)
        origins = cvxpy.outer(nodes[week], torch.ones(cells).numpy())
        objective += cvxpy.sum(cvxpy.rel_entr(edges, origins) - cvxpy.multiply(transitions.detach().numpy(), edges))
        constraints += [cvxpy.sum(edges, axis=1) == nodes[week], cvxpy.sum(edges, axis=0) == nodes[week + 1]]
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints), nodes


def main() -> None:
    parser(__doc__).parse_args()
    print(hardware())
    models = {side: migration(side) for side in PAPER_SECONDS}
    problem, nodes = convex_problem(models[5][0].transitions, models[5][1])
    works: dict[str, Any] = {str(side): lambda crf=crf: infer(crf) for side, (crf, _) in models.items()}
    times = side_by_side(works | {"convex": lambda: problem.solve(solver="CLARABEL")}, 3)
    solutions = {side: infer(crf) for side, (crf, _) in models.items()}
    print_table(
        ["size", "iterations", "seconds", "paper"],
        ([s**4, solutions[s].iterations, times[str(s)], PAPER_SECONDS[s]] for s in models),
    )
    difference = (solutions[5].marginals[0] - torch.from_numpy(nodes.value)).abs().max()
    print(
        f"\nsize 625: free energy {solutions[5].free_energy.item():.6f}, Clarabel {problem.value:.6f}; "
        f"marginals within {difference:.0e}"
    )
    print(f"Clarabel takes {times['convex']:.2f} s, {times['convex'] / times['5']:.1f} times as long")


if __name__ == "__main__":
    main()
