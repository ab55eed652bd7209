"""Coordinate descent. Nodes that share no factor move together, which equals moving them one by one."""

import itertools

import torch
from torch import Tensor

from ..domains.simplex import Simplices, one_hot, softmax
from ..energies.problem import Problem
from .base import Clock, Solver, State
from .regularizers import Entropic

MAX_ROUNDING_SWEEPS = 100


def colour_nodes(problem: Problem, purpose: str) -> Tensor:
    """(nodes, 1) colours, the same only for nodes that share no factor. Greedy, in O(edges)."""
    neighbours: list[list[int]] = [[] for _ in range(problem.scores.shape[-2])]
    for term in problem.terms:
        scopes = term.scopes()
        if scopes is None or not isinstance(problem.domain, Simplices):
            raise ValueError(
                f"{purpose} updates one node at a time, so it needs a graph without dense or non-local terms"
            )
        for first, second in itertools.combinations(scopes.tolist(), 2):
            for a, b in zip(first, second, strict=True):
                neighbours[max(a, b)].append(min(a, b))
    colours: list[int] = []
    for earlier in neighbours:
        taken = {colours[node] for node in earlier}
        colours.append(next(colour for colour in itertools.count() if colour not in taken))
    return torch.tensor(colours, device=problem.scores.device)[:, None]


class Sweep(Solver):
    """Sequential mean field: each node in turn takes softmax(−∇E). The free energy never rises."""

    needs_sparse_graph = "it updates one node at a time, and in a dense CRF each update costs a whole filter"

    def __init__(self) -> None:
        super().__init__(Entropic())

    def init(self, problem: Problem) -> State:
        colours = colour_nodes(problem, "sweep")
        return State(*problem.initial(), (colours, colours.max().cpu()))

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        x, (colours, last_colour) = state.marginals, state.memory
        for colour in range(int(last_colour) + 1):
            x = torch.where(colours == colour, softmax(problem.field(x)), x)
        return State(x, None, state.memory)


@torch.no_grad()
def round_by_descent(problem: Problem, x: Tensor) -> Tensor:
    """BCD rounding: each node in turn takes its best label, until none changes. E never rises above E(x)."""
    colours = colour_nodes(problem, "BCD rounding")
    count = int(colours.max()) + 1
    for _ in range(MAX_ROUNDING_SWEEPS):
        before = x
        for colour in range(count):
            x = torch.where(colours == colour, one_hot(problem.field(x).argmax(-1), x), x)
        if torch.equal(before, x):
            break
    return x.argmax(-1)
