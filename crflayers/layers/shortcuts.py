"""Leaves out of inference the labels that cannot matter in an image.

With a diagonal, non-negative compatibility, a label sends messages only to itself, and the best
label never loses score. So a label whose probability stays below ε times the best label's gains at
most about W·ε in score, where W is the total kernel weight.

- Under `l2fw` it stays at exactly zero if that is less than its gap beyond λ. Nothing changes, in
  the result or in any gradient.
- Under `mf` and `efw` it keeps its share of the normalisation, and loses only that gain. The mean
  L1 error per pixel is at most about 3·W·Σ mean(ε²)/λ, which is held below BUDGET. This is done
  only where no gradient is recorded.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops import backends
from ..ops.structures import Selection
from ..solvers.base import Solver
from ..solvers.frank_wolfe import FrankWolfe
from ..solvers.regularizers import Entropic, Euclidean
from ..solvers.steps import Constant

BUDGET = 5e-4
MIN_POINTS = 4096  # below this, the bookkeeping costs more than it saves
_ROW_SUM = 2.0  # the rows of a symmetrically normalised filter sum to about 1; this leaves a margin
_MAX_GAIN = 0.25  # q = ε·exp(W·q) stays below 1.5·ε while W·ε is at most this
_MAX_RATIO = 0.05


def applies(solver: Solver, mixes: Sequence[Tensor], records_gradient: bool) -> bool:
    if not isinstance(solver, FrankWolfe) or not isinstance(solver.rule, Constant) or solver.rule.size != 1:
        return False
    kind = type(solver.regularizer)
    is_safe = kind is Euclidean or (kind is Entropic and not records_gradient)
    return is_safe and all(mix.dim() == 1 and bool((mix >= 0).all()) for mix in mixes)


def _fast_width(columns: int) -> int:
    """Rows that fill whole vectors are faster than slightly shorter ones."""
    return next(width for width in (2, 4, 8, -(-columns // 4) * 4) if width >= columns)


@torch.no_grad()
def select_labels(logits: Tensor, mask: Tensor | None, solver: Solver, mixes: Sequence[Tensor]) -> Selection:
    """For the (1,C,N) logits of one image, where `applies` holds."""
    labels, points = logits.shape[1], logits.shape[2] if mask is None else max(1, int(mask.sum()))
    peaks, squares = backends.run("label_ratios", logits, logits, mask).tolist()
    weights = torch.stack(list(mixes)).sum(0).tolist()
    temperature = solver.regularizer.strong_convexity(logits).item()
    is_entropic = isinstance(solver.regularizer, Entropic)
    order = sorted(range(labels), key=peaks.__getitem__)
    dropped, error = 0, 0.0
    for label in order[:-1]:
        peak, mean_square, weight = peaks[label], squares[label] / points, weights[label]
        if is_entropic:
            peak, mean_square = (value ** min(1, 1 / temperature) for value in (peak, mean_square))
            error += 3 * weight * mean_square / temperature
            matters = peak > _MAX_RATIO or weight * peak / temperature > _MAX_GAIN or error > BUDGET
        else:
            matters = peak > math.exp(-temperature - _ROW_SUM * weight * peak)
        if matters:
            break
        dropped += 1
    columns = _fast_width(labels - dropped + is_entropic)
    if columns >= labels:
        return Selection(torch.arange(labels, device=logits.device))
    kept = sorted(order[labels - columns + is_entropic :])
    return Selection(torch.tensor(kept, device=logits.device), is_entropic, temperature)
