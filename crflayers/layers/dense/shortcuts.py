"""Plans what inference may leave out: the labels that cannot matter in an image, and work that would change nothing.

With a diagonal, non-negative compatibility, a label sends messages only to itself, and the best
label never loses score. So a label whose probability stays below ε times the best label's gains at
most about W·ε in score, where W is the total kernel weight. That needs each operator to bound its row sums.

- Under `l2fw` it stays at exactly zero if that is less than its gap beyond λ. Nothing changes, in
  the result or in any gradient.
- Under `mf` and `efw` it keeps its share of the normalisation, and loses only that gain. The mean
  L1 error per pixel is at most about 3·W·Σ mean(ε²)/λ, which is held below BUDGET. This is done
  only where no gradient is recorded.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...devices import has_values
from ...energies.dense import Coupling
from ...ops import backends
from ...ops.filters import Filter
from ...ops.structures import Logits
from ...solvers.base import Shortcuts, Solver

MIN_POINTS = 4096  # below this, the bookkeeping costs more than it saves
_MAX_GAIN = 0.25  # q = ε·exp(W·q) stays below 1.5·ε while W·ε is at most this
_MAX_RATIO = 0.05


class Budget(NamedTuple):
    """What leaving out labels may change under a softmax."""

    mean: float  # the mean L1 distance of a pixel's probabilities
    worst: float = math.inf  # any one probability


BUDGET = Budget(5e-4)


class Plan(NamedTuple):
    """What the solver is given."""

    logits: Logits  # with the labels that take part
    couplings: Sequence[Coupling]  # between those
    history: Any = None  # through which each message follows from the last


def are_worthwhile(logits: Logits) -> bool:
    """Not on a GPU, where choosing labels would wait for the device."""
    if not has_values(logits.values) or logits.values.device.type != "cpu":
        return False
    return len(logits.values) > 0 and math.prod(logits.size) >= MIN_POINTS


def _fast_width(columns: int) -> int:
    """Rows that fill whole vectors are faster than slightly shorter ones."""
    return next(width for width in (2, 4, 8, -(-columns // 4) * 4) if width >= columns)


def make_plan(logits: Logits, couplings: Sequence[Coupling], solver: Solver, budget: Budget, repeats: bool) -> Plan:
    """For an energy with no other terms. `repeats` says that the backward pass will run steps again."""
    allowed = solver.shortcuts(logits.values) if are_worthwhile(logits) and len(logits.values) == 1 else None
    if allowed is None or not couplings:
        return Plan(logits, couplings)
    if allowed.are_exact:
        native = None if repeats else backends.native_for(logits.values)
        plan = _with_fewer_labels(logits, couplings, allowed, budget)
        return plan._replace(history=None if native is None else native.History())
    if _is_recorded(logits, couplings, allowed):
        return Plan(logits, couplings)
    if logits.values.shape[1] == 2:
        return Plan(logits, [_to_the_second_label(coupling) for coupling in couplings])
    return _with_fewer_labels(logits, couplings, allowed, budget)


def _is_recorded(logits: Logits, couplings: Sequence[Coupling], allowed: Shortcuts) -> bool:
    learns = any(operator.requires_grad() or mix.requires_grad for operator, mix in couplings)
    return torch.is_grad_enabled() and (learns or logits.values.requires_grad or allowed.temperature.requires_grad)


def _to_the_second_label(coupling: Coupling) -> Coupling:
    """A softmax of two labels reads only the difference of their scores, so the second may receive all of that.

    `native` then filters one channel instead of two.
    """
    matrix = coupling.mix.diag() if coupling.mix.dim() == 1 else coupling.mix
    return Coupling(coupling.operator, matrix - matrix[:, :1])


@torch.no_grad()
def _greatest_messages(couplings: Sequence[Coupling], are_exact: bool) -> list[float] | None:
    """For each label, W: what it receives where it is certain everywhere. None if that cannot be bounded."""
    parts = []
    for operator, mix in couplings:
        row_sum = operator.row_sum()
        if row_sum is None or mix.dim() != 1 or not (mix >= 0).all():
            return None
        # The estimate under a softmax is of a mean, and the rows of a normalised filter sum to 1 on average.
        parts.append(mix if isinstance(operator, Filter) and not are_exact else mix * row_sum)
    return torch.stack(parts).sum(0).tolist()


@torch.no_grad()
def _needed_labels(logits: Logits, weights: list[float], allowed: Shortcuts, budget: Budget) -> tuple[list[int], int]:
    """All the labels from the likeliest on, and how many of them must take part."""
    points = math.prod(logits.size) if logits.mask is None else max(1, int(logits.mask.sum()))
    peaks, squares = backends.run("label_ratios", logits.values, logits, not allowed.are_exact).tolist()
    order, temperature, error = sorted(range(len(peaks)), key=peaks.__getitem__), allowed.temperature.item(), 0.0
    for dropped, label in enumerate(order[:-1]):
        peak, mean_square, weight = peaks[label], squares[label] / points, weights[label]
        if allowed.are_exact:
            matters = peak > math.exp(-temperature - weight * peak)
        else:
            peak, mean_square = (value ** min(1, 1 / temperature) for value in (peak, mean_square))
            gain, error = weight * peak / temperature, error + 3 * weight * mean_square / temperature
            matters = peak > _MAX_RATIO or gain > _MAX_GAIN or error > budget.mean or gain * peak > budget.worst
        if matters:
            return order[::-1], len(order) - dropped
    return order[::-1], 1


def _with_fewer_labels(logits: Logits, couplings: Sequence[Coupling], allowed: Shortcuts, budget: Budget) -> Plan:
    labels, has_rest = logits.values.shape[1], not allowed.are_exact
    weights = _greatest_messages(couplings, allowed.are_exact) if labels > 2 else None
    if weights is None:
        return Plan(logits, couplings)
    order, needed = _needed_labels(logits, weights, allowed, budget)
    columns = _fast_width(needed + has_rest)
    if columns >= labels:
        return Plan(logits, couplings)
    kept = torch.tensor(sorted(order[: columns - has_rest]), device=logits.values.device)

    def of_kept(mix: Tensor) -> Tensor:
        """The column that stands for the other labels sends no message."""
        return torch.nn.functional.pad(mix[kept], (0, int(has_rest)))

    logits = logits._replace(kept=kept, rest_temperature=allowed.temperature.item() * has_rest)
    return Plan(logits, [Coupling(operator, of_kept(mix)) for operator, mix in couplings])
