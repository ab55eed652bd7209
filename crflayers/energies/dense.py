"""The dense Gaussian pairwise term."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops.filters import Filter, apply_filters
from .base import QuadraticTerm, gershgorin


class DensePairwise(QuadraticTerm):
    """−½ Σₖ ⟨x, Fₖ x Wₖ⟩ over filters Fₖ, each mixed by the affinity Wₖ between labels.

    The sum includes each point's pair with itself. The lattice is not quite symmetric, and
    `gradient` applies it as it is, like every implementation of mean field: the exact gradient of
    `value` would cost twice as much. Line searches and eigenvalues do account for the asymmetry.
    """

    def __init__(self, filters: Sequence[Filter], normalized: bool) -> None:
        self.filters, self.normalized = filters, normalized

    def _mixes(self) -> list[Tensor]:
        return [f.weighting.mix for f in self.filters if f.weighting.mix is not None]

    def _scaled(self, factor: Tensor | float) -> list[Filter]:
        return [f.mixed_by(mix * factor) for f, mix in zip(self.filters, self._mixes(), strict=True)]

    def gradient(self, x: Tensor) -> Tensor:
        return apply_filters(x, self._scaled(-1))

    def respond(self, x: Tensor, base: Tensor, gain: Tensor | None, activation: int) -> Tensor:
        filters = self.filters if gain is None else self._scaled(gain)
        return apply_filters(x, filters, base=base, gain=gain, activation=activation)

    def symmetric_product(self, x: Tensor) -> Tensor:
        halves = self._scaled(-0.5)
        return apply_filters(x, halves, base=apply_filters(x, halves), transposed=True)

    def eigenvalue_bounds(self) -> tuple[Tensor, Tensor] | None:
        if not self.normalized:
            return None
        # The spectrum of a normalised Gaussian filter lies in [0, 1].
        lows, highs = zip(*(gershgorin(-mix) for mix in self._mixes()), strict=True)
        return torch.stack(lows).sum(), torch.stack(highs).sum()
