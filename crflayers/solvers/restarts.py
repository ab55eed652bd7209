"""Random restarts, which run as one more leading batch axis, and ways to end with one answer."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..energies.graph import Factors
from ..energies.problem import Problem
from .loop import Solution, Trace

NOISE = 4.0


def restart_noise(shape: torch.Size, seed: int) -> Tensor:
    """Zero for the first restart. The others differ in strength, and in a bias for each label that all
    nodes share: a strongly attractive model leaves a minimum only if whole regions change together."""
    generator = torch.Generator().manual_seed(seed)
    own, shared = (
        torch.randn(size, generator=generator, device="cpu") for size in (shape, (*shape[:-2], 1, shape[-1]))
    )
    own_strength, shared_strength = torch.rand(2, *shape[:-2], 1, 1, generator=generator, device="cpu")
    noise = NOISE * (own_strength * own + shared_strength**3 * shared)
    noise[0] = 0
    return noise


def best_restart(solution: Solution) -> Solution:
    best = solution.energy.argmin(0, keepdim=True)

    def pick(values: Tensor) -> Tensor:
        return values.take_along_dim(best[(..., *[None] * (values.dim() - best.dim()))], 0)[0]

    trace = solution.trace and Trace(*(pick(column.movedim(0, -1)).movedim(-1, 0) for column in solution.trace))
    marginals, labels, energy, free_energy = map(
        pick, (solution.marginals, solution.labels, solution.energy, solution.free_energy)
    )
    return replace(solution, marginals=marginals, labels=labels, energy=energy, free_energy=free_energy, trace=trace)


def _regions(differs: Tensor, factors: Sequence[Factors]) -> Tensor:
    """Names each connected set of differing nodes by its least node; the other nodes get n."""
    size = differs.shape[-1]
    region = torch.arange(size, device=differs.device).where(differs, size)
    while True:
        before = region
        for group in factors:
            least = region[..., group.nodes].amin(-2).tile(group.order)
            region = region.scatter_reduce(-1, group.nodes.flatten().expand_as(least), least, "amin").where(
                differs, size
            )
        region = region.gather(-1, region.clamp(max=size - 1)).where(differs, size)
        if torch.equal(before, region):
            return region


@torch.no_grad()
def fuse(problem: Problem, labels: Tensor, candidates: Tensor) -> Tensor:
    """Improves `labels` with each of the (restarts, ..., n) candidates in turn.

    Where two labellings differ, regions that share no factor change the energy independently, so
    each region takes the better of the two. The energy never rises.
    """
    factors = [term for term in problem.terms if isinstance(term, Factors)]
    for candidate in candidates:
        region = _regions(candidate != labels, factors)
        old, new = (problem.scores.gather(-1, choice[..., None])[..., 0] for choice in (labels, candidate))
        change = old.new_zeros(*old.shape[:-1], old.shape[-1] + 1).scatter_add(-1, region, old - new)
        for group in factors:
            change.scatter_add_(-1, region[..., group.nodes].amin(-2), group.lookup(candidate) - group.lookup(labels))
        labels = candidate.where(change.gather(-1, region) < 0, labels)
    return labels
