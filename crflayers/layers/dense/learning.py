"""Which parameters of a dense CRF train."""

import warnings
from collections.abc import Iterable, Sequence

from torch import nn

from ...parameters import Positive
from ...solvers.base import Solver
from .kernels import Kernel

LEARNABLE = ("weights", "compatibility", "bandwidths", "regularization", "steps")


def _set(part: nn.Module, wanted: dict[nn.Parameter, bool]) -> None:
    if getattr(part, "_is_in_a_layer", False) and any(p.requires_grad != flag for p, flag in wanted.items()):
        warnings.warn(
            f"this {type(part).__name__} is shared with a layer that has another `learn`, and both now follow the new "
            "one: give the same `learn`, or a copy.deepcopy of it",
            stacklevel=4,
        )
    part._is_in_a_layer = True  # type: ignore[assignment]
    for parameter, flag in wanted.items():
        parameter.requires_grad_(flag)


def _positives(part: nn.Module) -> list[nn.Parameter]:
    return [p for module in part.modules() if isinstance(module, Positive) for p in module.parameters()]


def choose_learned(
    learn: str | Iterable[str], compatibility: nn.Module, kernels: Sequence[Kernel], solver: Solver, iterations: int
) -> None:
    chosen = {learn} if isinstance(learn, str) else set(learn)
    if learn == "all":
        chosen = set(LEARNABLE)
    if unknown := chosen - set(LEARNABLE):
        raise ValueError(f'cannot learn {min(unknown)!r}; choose from {", ".join(LEARNABLE)}, or "all"')
    compatibility.requires_grad_("compatibility" in chosen)
    for kernel in kernels:
        bandwidths = dict.fromkeys(_positives(kernel), "bandwidths" in chosen)
        others = {} if chosen else dict.fromkeys(kernel.parameters(), False)
        _set(kernel, others | bandwidths | {kernel.weight: "weights" in chosen})
    _set(solver, dict.fromkeys(_positives(solver.regularizer), "regularization" in chosen))
    if "steps" in chosen and not solver.learn_steps(max(iterations, 1)) and learn != "all":
        raise ValueError(f"{type(solver).__name__} has no step size or given damping to learn")
