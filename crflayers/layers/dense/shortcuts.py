"""Leaves out of inference the labels that cannot matter in an image, or the first of only two.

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

from ...devices import has_values
from ...ops import backends
from ...ops.filters import Filter
from ...ops.structures import Logits
from ...solvers.base import Shortcuts

BUDGET = 5e-4
BOUNDED = ("symmetric", "row")  # the normalisations under which a message is at most about W
MIN_POINTS = 4096  # below this, the bookkeeping costs more than it saves
_ROW_SUM = 2.0  # the rows of a symmetrically normalised filter sum to about 1; this leaves a margin
_MAX_GAIN = 0.25  # q = ε·exp(W·q) stays below 1.5·ε while W·ε is at most this
_MAX_RATIO = 0.05


def are_worthwhile(logits: Logits) -> bool:
    """Not on a GPU, where choosing labels would wait for the device."""
    if not has_values(logits.values) or logits.values.device.type != "cpu":
        return False
    return len(logits.values) > 0 and math.prod(logits.size) >= MIN_POINTS


def _fast_width(columns: int) -> int:
    """Rows that fill whole vectors are faster than slightly shorter ones."""
    return next(width for width in (2, 4, 8, -(-columns // 4) * 4) if width >= columns)


def one_sided(logits: Logits, filters: list[Filter], allowed: Shortcuts) -> list[Filter]:
    """A softmax of two labels reads only the difference of their scores, so the second may receive all of that.

    `native` then filters one channel instead of two. It follows a projection's changes only with the mixes as they are.
    """
    if allowed.are_exact or logits.values.shape[1] != 2:
        return filters

    def shifted(mix: Tensor) -> Tensor:
        matrix = mix.diag() if mix.dim() == 1 else mix
        return matrix - matrix[:, :1]

    return [f if f.weighting.mix is None else f.mixed_by(shifted(f.weighting.mix)) for f in filters]


@torch.no_grad()
def with_fewer_labels(
    logits: Logits, filters: Sequence[Filter], allowed: Shortcuts, budget: float, worst: float = math.inf
) -> Logits:
    """For one image and BOUNDED filters. `budget` bounds the mean L1 error, and `worst` that of any one probability."""
    labels = logits.values.shape[1]
    mixes = [f.weighting.mix for f in filters if f.weighting.mix is not None and f.weighting.mix.dim() == 1]
    if not (allowed.are_exact or budget) or labels <= 2:
        return logits
    if not 0 < len(mixes) == len(filters) or not all((mix >= 0).all() for mix in mixes):
        return logits
    points = math.prod(logits.size) if logits.mask is None else max(1, int(logits.mask.sum()))
    peaks, squares = backends.run("label_ratios", logits.values, logits, not allowed.are_exact).tolist()
    weights, temperature = torch.stack(mixes).sum(0).tolist(), allowed.temperature.item()
    order = sorted(range(labels), key=peaks.__getitem__)
    dropped, error = 0, 0.0
    for label in order[:-1]:
        peak, mean_square, weight = peaks[label], squares[label] / points, weights[label]
        if allowed.are_exact:
            matters = peak > math.exp(-temperature - _ROW_SUM * weight * peak)
        else:
            peak, mean_square = (value ** min(1, 1 / temperature) for value in (peak, mean_square))
            gain, error = weight * peak / temperature, error + 3 * weight * mean_square / temperature
            matters = peak > _MAX_RATIO or gain > _MAX_GAIN or error > budget or gain * peak > worst
        if matters:
            break
        dropped += 1
    has_rest = not allowed.are_exact
    columns = _fast_width(labels - dropped + has_rest)
    if columns >= labels:
        return logits
    kept = torch.tensor(sorted(order[labels - columns + has_rest :]), device=logits.values.device)
    return logits._replace(kept=kept, rest_temperature=temperature * has_rest)
