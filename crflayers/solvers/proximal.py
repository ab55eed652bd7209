"""Proximal mean field (Baqué et al.): damping in the natural parameters.

With x = softmax(θ) and the target θ* = −∇E(x), every variant is θ ← θ + (θ* − θ)/(1 + d).
"""

import torch
from torch import Tensor

from ..domains.base import per_model
from ..domains.simplex import softmax
from ..energies.problem import Problem
from ..energies.spectrum import eigenvalue_range
from ..parameters import Device, Positive
from .base import Clock, Solver, State
from .regularizers import Entropic


def _decay(value: float, name: str) -> float:
    if not 0 <= value < 1:
        raise ValueError(f"{name} must lie in [0, 1), got {value}")
    return value


def _average(mean: Tensor, sample: Tensor, decay: float, clock: Clock) -> Tensor:
    """An exponential average with ADAM's bias correction: the first sample has all the weight."""
    return torch.lerp(mean, sample, (1 - decay) / (1 - decay ** (clock.step + 1)))


class Proximal(Solver):
    """A fixed d. The free energy never rises if d exceeds the energy's largest eigenvalue L.

    Args:
        damping: d. The default is L, so a concave energy gets plain mean field.
    """

    def __init__(
        self, damping: float | None = None, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(Entropic())
        self.damping, self.is_relative = Positive(1.0 if damping is None else damping, "damping"), damping is None
        self._place(device, dtype)

    def learn_steps(self, iterations: int) -> bool:
        # The default is zero for a concave energy, and no factor changes that.
        self.damping.requires_grad_(not self.is_relative)
        return not self.is_relative

    def init(self, problem: Problem) -> State:
        x, scores = problem.initial()
        damping = self.damping(x) * per_model(eigenvalue_range(problem)[1]) if self.is_relative else self.damping(x)
        return State(x, scores, (damping,))

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        return self._moved(state, problem.field(state.marginals), state.memory[0], state.memory)

    @staticmethod
    def _moved(state: State, target: Tensor, damping: Tensor, memory: tuple[Tensor, ...]) -> State:
        assert state.scores is not None
        scores = torch.lerp(state.scores, target, 1 / (1 + damping))
        return State(softmax(scores), scores, memory)


class ProximalAdaptive(Proximal):
    """d · x₀x₁ at each node, so nodes that have made up their minds move faster.

    With more than two labels, x₀x₁ becomes (1 − ‖x‖²)/2.
    """

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        x = state.marginals
        doubt = (1 - x.square().sum(-1, keepdim=True)) / 2
        return self._moved(state, problem.field(x), state.memory[0] * doubt, state.memory)


class ProximalMomentum(Proximal):
    """A fixed d, towards a running average of the targets."""

    def __init__(
        self,
        damping: float | None = None,
        momentum: float = 0.95,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(damping, device=device, dtype=dtype)
        self.momentum = _decay(momentum, "momentum")

    def init(self, problem: Problem) -> State:
        state = super().init(problem)
        return state._replace(memory=(*state.memory, problem.scores))

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        damping, mean = state.memory
        mean = _average(mean, problem.field(state.marginals), self.momentum, clock)
        return self._moved(state, mean, damping, (damping, mean))


class ProximalAdam(Proximal):
    """d·√v for each label, where v averages the squared natural gradient θ* − θ; with momentum.

    Both averages follow ADAM's convention and bias correction, so five iterations already work.
    The paper's d·√v − 1 lets a step overshoot its target; without the −1 it never does. Scores are
    free up to a constant per node, which is fixed by giving them mean zero under x.
    """

    def __init__(
        self,
        damping: float = 0.1,
        momentum: float = 0.9,
        variance_decay: float = 0.999,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(damping, device=device, dtype=dtype)
        self.momentum, self.variance_decay = _decay(momentum, "momentum"), _decay(variance_decay, "variance_decay")

    def init(self, problem: Problem) -> State:
        x, scores = problem.initial()
        return State(x, scores, (scores, torch.zeros_like(x)))

    def step(self, problem: Problem, state: State, clock: Clock) -> State:
        x, scores, (mean, variance) = state
        assert scores is not None

        def centred(difference: Tensor) -> Tensor:
            return difference - (x * difference).sum(-1, keepdim=True)

        target = problem.field(x)
        mean = _average(mean, target, self.momentum, clock)
        variance = _average(variance, centred(target - scores).square(), self.variance_decay, clock)
        scores = scores + centred(mean - scores) / (1 + self.damping(x) * (variance + 1e-8).sqrt())
        return State(softmax(scores), scores, (mean, variance))
