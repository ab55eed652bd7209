"""Mean field by the concave-convex procedure."""

import torch
from torch import Tensor

from ..domains.base import per_model
from ..energies.problem import Problem
from ..energies.spectrum import eigenvalue_range
from .base import Clock, Solver, State
from .regularizers import Entropic

NEWTON_STEPS = 12


def _newton_step(logs: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Towards logs + weight · exp(logs) = target − ν with Σ exp(logs) = 1."""
    p = logs.exp()
    residual, slope = target - logs - weight * p, 1 + weight * p
    shift = (p * residual / slope).sum(-1, keepdim=True) / (p / slope).sum(-1, keepdim=True)
    return (logs + (residual - shift) / slope).log_softmax(-1)


def _elastic_softmax(target: Tensor, weight: Tensor) -> Tensor:
    """log p for p = argmin weight · ‖p‖²/2 − H(p) − ⟨target, p⟩ on the simplex."""
    with torch.no_grad():
        # The answer without the entropy is near the answer when the weight is large, and harmless otherwise.
        gaps = target - target.amax(-1, keepdim=True)
        sizes = torch.arange(1, target.shape[-1] + 1, device=target.device)
        threshold = ((gaps.sort(-1, descending=True).values.cumsum(-1) - weight) / sizes).amax(-1, keepdim=True)
        excess = gaps - threshold
        logs = (excess.clamp(max=0) + excess.clamp(min=0).log1p()).log_softmax(-1)
        for _ in range(NEWTON_STEPS):
            logs = _newton_step(logs, target, weight)
    # At the solution, one more step has the derivative of the solution.
    for _ in range(2):
        logs = _newton_step(logs, target, weight)
    return logs


class ConcaveConvex(Solver):
    """x ← argmin ⟨∇E(x) − Lx, p⟩ + L‖p‖²/2 − H(p), with L the largest eigenvalue of the energy.

    E − L‖x‖²/2 is concave, so the free energy never rises. For a concave energy, such as the Potts
    dense CRF, L = 0 and this is mean field.
    """

    def __init__(self) -> None:
        super().__init__(Entropic())

    def init(self, problem: Problem) -> State:
        return State(*problem.initial(), (per_model(eigenvalue_range(problem)[1]),))

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        x, (curvature,) = state.marginals, state.memory
        scores = _elastic_softmax(problem.field(x) + curvature * x, curvature)
        return State(scores.exp(), scores, state.memory)
