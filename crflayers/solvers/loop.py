"""The one loop that runs every solver, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..domains.simplex import Simplices
from ..energies.problem import Problem
from ..ops.backends import holding_scratch
from .base import Clock, Solver, State
from .sequential import round_by_descent
from .steps import Move

_BLOCK = 3


class Trace(NamedTuple):
    """One row for the start and one after each iteration: (iterations + 1, ...)."""

    energy: Tensor  # of the nearest labels
    free_energy: Tensor
    objective: Tensor  # what the solver minimises: its relaxed energy plus its regulariser
    gap: Tensor  # S(x), zero at the objective's stationary points


@dataclass
class Solution:
    """The result of inference.

    Attributes:
        marginals: (..., nodes, labels); from DenseCRF, shaped like the logits.
        labels: the rounded marginals.
        energy: the energy of `labels`.
        free_energy: E(marginals) − H(marginals), so that −free_energy ≤ log Z.
        iterations: how many ran.
    """

    marginals: Tensor
    labels: Tensor
    energy: Tensor
    free_energy: Tensor
    iterations: int
    trace: Trace | None = None


def check_iterations(iterations: int) -> int:
    if isinstance(iterations, bool) or not isinstance(iterations, int) or iterations < 0:
        raise ValueError(f"iterations must be a whole number, zero or more; got {iterations!r}")
    return iterations


def _checkpointed(steps: Callable[[State, int, int], State], state: State, begin: int, end: int) -> State:
    def from_tensors(marginals: Tensor, scores: Tensor | None, *memory: Tensor) -> State:
        return steps(State(marginals, scores, memory), begin, end)

    # An enclosing checkpoint can free tensor arguments, but not tensors inside a tuple.
    return checkpoint(from_tensors, state.marginals, state.scores, *state.memory, use_reentrant=False)


def _halved(steps: Callable[[State, int, int], State], state: State, begin: int, end: int) -> State:
    # Not a closure of `iterate`: a recursive one is a cycle, which would keep the lattice until a collection.
    while end - begin > _BLOCK:
        middle = (begin + end) // 2
        state, begin = _checkpointed(partial(_halved, steps), state, begin, middle), middle
    return steps(state, begin, end)


def iterate(
    problem: Problem,
    solver: Solver,
    iterations: int,
    *,
    recompute: bool = False,
    watch: Callable[[Problem, State | None, State], bool] | None = None,
) -> State:
    """Runs the solver. `watch(problem, before, after)` sees every state, and stops the loop by returning True.

    With `recompute`, autograd keeps O(log iterations) states and repeats the steps between them.
    Without it, dense solvers that would keep many tensors per step still repeat them in short blocks.
    """
    solver.check(problem)
    problem = solver.relax(problem)

    def advance(state: State, begin: int, end: int) -> State:
        for step in range(begin, end):
            before, state = state, solver.step(problem, state, Clock(step, iterations))
            if watch is not None and watch(problem, before, state):
                break
        return state

    def in_blocks(state: State, begin: int, end: int) -> State:
        if solver.keeps_little or not problem.dense:
            return advance(state, begin, end)
        for first in range(begin, end, _BLOCK):
            state = _checkpointed(advance, state, first, min(first + _BLOCK, end))
        return state

    with holding_scratch(problem.scores):
        state = solver.init(problem)
        if watch is not None:
            watch(problem, None, state)
        if watch is not None or not torch.is_grad_enabled() or torch.compiler.is_compiling():
            return advance(state, 0, iterations)
        return _halved(in_blocks, state, 0, iterations) if recompute else in_blocks(state, 0, iterations)


def _free_energy(problem: Problem, state: State) -> Tensor:
    return problem.exact_value(state.marginals) + problem.domain.free_energy(state.marginals, state.scores)


@torch.no_grad()
def _trace_row(problem: Problem, relaxed: Problem, solver: Solver, state: State) -> Trace:
    x, domain, regularizer = state.marginals, problem.domain, solver.regularizer
    field, free_energy = relaxed.field(x), _free_energy(problem, state)
    if isinstance(domain, Simplices):
        objective = relaxed.value(x) + regularizer.value(x)
        gap = Move(relaxed, regularizer, x, regularizer.minimizer(field), field).gap()
    else:
        objective, p = free_energy, domain.marginals(field)
        gap = (field * (p - x)).sum((-2, -1)) + domain.free_energy(x, state.scores) - domain.free_energy(p, field)
    return Trace(problem.energy(domain.decode(x, state.scores)), free_energy, objective, gap)


def run(
    problem: Problem,
    solver: Solver,
    iterations: int,
    *,
    tolerance: float | None = None,
    trace: bool = False,
    descend: bool = False,
    recompute: bool = False,
    on_step: Callable[[], object] | None = None,
) -> Solution:
    """Iterates until no marginal moves by `tolerance`, rounds (by BCD with `descend`), and evaluates."""
    rows: list[Trace] = []
    steps = 0

    def watch(relaxed: Problem, before: State | None, after: State) -> bool:
        nonlocal steps
        if trace:
            rows.append(_trace_row(problem, relaxed, solver, after))
        if before is None:
            return False
        steps += 1
        if on_step is not None:
            on_step()
        return tolerance is not None and (
            after.marginals.numel() == 0 or bool(solver.movement(before, after) < tolerance)
        )

    watched = trace or tolerance is not None or on_step is not None
    state = iterate(
        problem, solver, check_iterations(iterations), recompute=recompute, watch=watch if watched else None
    )
    x = state.marginals
    labels = round_by_descent(problem, x) if descend else problem.domain.decode(x, state.scores)
    columns = Trace(*(torch.stack(column) for column in zip(*rows, strict=True))) if trace else None
    return Solution(
        x, labels, problem.energy(labels), _free_energy(problem, state), steps if watched else iterations, columns
    )
