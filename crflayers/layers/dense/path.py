"""The one path through a dense CRF: gather (logits to rows), solve, scatter (rows to log-probabilities or labels)."""

import torch
from torch import Tensor

from ...energies.dense import DensePairwise
from ...energies.problem import Problem
from ...ops import rows
from ...ops.backends import native_for
from ...ops.definition import call
from ...ops.structures import Logits, Outcome
from ...solvers.base import State
from ...solvers.loop import Solution
from . import shortcuts

_FILLS_A_GPU = 2**24  # logits


def images_at_once(logits: Logits) -> int | None:
    """None for the whole batch. On a CPU, one image at a time stays nearer the cache and can drop its own labels.

    A GPU takes a large batch in equal parts, which bounds the working memory.
    """
    if shortcuts.are_worthwhile(logits):
        return 1
    if torch.compiler.is_compiling() or logits.values.device.type == "cpu":
        return None
    batch, labels, points = logits.planes_shape()
    parts = min(batch * labels * points // _FILLS_A_GPU, batch)
    return -(-batch // parts) if parts > 1 else None


def gather(plan: shortcuts.Plan) -> Problem:
    """The energy over rows."""
    scores, marginals = call(rows.gather, *plan.logits)
    pairwise = [DensePairwise(plan.couplings, plan.logits.mask, plan.history)] if plan.couplings else []
    domain = None if plan.areas is None or scores.numel() == 0 else plan.areas.domain(plan.logits, marginals)
    return Problem(scores, pairwise, domain, start=scores, start_marginals=marginals, nearly_concave=True)


def outcome_of(problem: Problem, state: State, skip: bool = False) -> Outcome:
    if state.scores is None or not problem.domain.is_product:
        return Outcome(state.marginals, False, skip)
    return Outcome(state.scores, True, skip)


def scatter(logits: Logits, outcome: Outcome, labels_last: bool = False) -> Tensor:
    """(B,C,N) log-probabilities; with `labels_last`, stored as rows."""
    result = call(rows.scatter, *logits, *outcome, labels_last)
    return result.mT if labels_last else result


@torch.no_grad()
def scatter_probabilities(logits: Logits, outcome: Outcome) -> Tensor:
    """(B,C,N), stored as rows."""
    native = native_for(logits.values)
    return scatter(logits, outcome, True).exp_() if native is None else native.probabilities(logits, outcome)


@torch.no_grad()
def scatter_labels(logits: Logits, outcome: Outcome) -> Tensor:
    """(B,*spatial)."""
    return call(rows.scatter_labels, *logits, *outcome).unflatten(1, logits.size)


def scatter_solution(logits: Logits, solution: Solution) -> Solution:
    """Marginals and labels in the shape of the image. An image with a NaN pixel has no energy."""
    outcome = Outcome(solution.marginals)
    scattered = scatter(logits, outcome)
    lost = scattered[:, :1].isnan()
    solved = ~lost if logits.mask is None else ~lost & logits.mask[:, None]
    others = scattered.masked_fill(solved, 0).exp()  # the exponential is slow where it underflows
    solution.marginals = outcome.rows.mT.where(solved, others).unflatten(2, logits.size).contiguous()
    solution.labels = scatter_labels(logits, outcome)
    solution.energy, solution.free_energy = (
        energy.masked_fill(lost[:, 0].any(1), torch.nan) for energy in (solution.energy, solution.free_energy)
    )
    return solution
