"""Plans what inference may leave out: the labels that cannot matter in an image, and work that would change nothing.

With a diagonal, non-negative compatibility, a label sends messages only to itself, and the best
label never loses score. So a label whose probability stays below ε times the best label's gains at
most about W·ε in score, where W is the total kernel weight. That needs each operator to bound its row sums.

- Under `l2fw` it stays at exactly zero if that is less than its gap beyond λ. Nothing changes, in
  the result or in any gradient.
- Under `mf` and `efw` it keeps its share of the normalisation, and loses only that gain. The mean
  L1 error per pixel is at most about 3·W·Σ mean(ε²)/λ, which is held below BUDGET. This is done
  only where no gradient is recorded.

Where areas are kept, a label without area stays at zero under all three, whatever its messages.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad

from ...devices import has_values
from ...energies.dense import Coupling
from ...ops import backends
from ...ops.filters import Filter
from ...ops.structures import Logits
from ...solvers.base import Shortcuts, Solver
from .areas import Areas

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
    areas: Areas | None = None


def are_worthwhile(logits: Logits) -> bool:
    """Not on a GPU, where choosing labels would wait for the device."""
    if not has_values(logits.values) or logits.values.device.type != "cpu":
        return False
    return len(logits.values) > 0 and math.prod(logits.size) >= MIN_POINTS


def _fast_width(columns: int) -> int:
    """Rows that fill whole vectors are faster than slightly shorter ones."""
    return next(width for width in (2, 4, 8, -(-columns // 4) * 4) if width >= columns)


def make_plan(whole: Plan, solver: Solver, budget: Budget, repeats: bool) -> Plan:
    """For an energy with no other terms. `repeats` says that the backward pass will run steps again."""
    logits, couplings = whole.logits, whole.couplings
    allowed = solver.shortcuts(logits.values) if are_worthwhile(logits) and len(logits.values) == 1 else None
    if allowed is None or not couplings:
        return whole
    if logits.values.shape[1] == 2 and not allowed.are_exact and not _is_recorded(logits, couplings, allowed):
        return whole._replace(couplings=[_to_the_second_label(coupling) for coupling in couplings])
    if whole.areas is not None:
        return _with_labels_that_have_area(whole, whole.areas)
    if allowed.are_exact:
        native = None if repeats else backends.native_for(logits.values)
        return _with_labels_in_reach(whole, allowed, budget)._replace(history=native and native.History())
    return whole if _is_recorded(logits, couplings, allowed) else _with_labels_in_reach(whole, allowed, budget)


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


def _with_labels_in_reach(whole: Plan, allowed: Shortcuts, budget: Budget) -> Plan:
    weights = _greatest_messages(whole.couplings, allowed.are_exact) if whole.logits.values.shape[1] > 2 else None
    if weights is None:
        return whole
    order, needed = _needed_labels(whole.logits, weights, allowed, budget)
    return _with_first_labels(whole, order, needed, 0 if allowed.are_exact else allowed.temperature.item())


def _with_labels_that_have_area(whole: Plan, areas: Areas) -> Plan:
    """The others still send messages in the first step, so each label must hear only itself."""
    if whole.logits.values.shape[1] == 2 or any(mix.dim() != 1 for _, mix in whole.couplings):
        return whole
    with torch.no_grad():
        peaks = backends.run("label_ratios", whole.logits.values, whole.logits, False)[0].tolist()
    needed = {*areas.wanted_labels(), *(label for label, peak in enumerate(peaks) if peak > 0.999)}
    return _with_first_labels(whole, sorted(range(len(peaks)), key=lambda label: label not in needed), len(needed), 0)


def _with_first_labels(whole: Plan, order: list[int], needed: int, rest_temperature: float) -> Plan:
    """With a temperature, one more column stands for the other labels. It sends no message."""
    has_rest = rest_temperature > 0
    columns = _fast_width(needed + has_rest)
    if columns >= len(order):
        return whole
    kept = torch.tensor(sorted(order[: columns - has_rest]), device=whole.logits.values.device)
    couplings = [Coupling(operator, pad(mix[kept], (0, int(has_rest)))) for operator, mix in whole.couplings]
    return whole._replace(
        logits=whole.logits._replace(kept=kept, rest_temperature=rest_temperature), couplings=couplings
    )
