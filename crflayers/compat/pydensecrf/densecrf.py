"""DenseCRF and DenseCRF2D with pydensecrf's names, signs and arithmetic. Arrays are (labels, points)."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ...domains.simplex import entropy, softmax
from ...energies.dense import DensePairwise
from ...energies.problem import Problem
from ...ops.filters import Filter, check_lattice_size, lattice_filter
from ...ops.structures import IMPOSSIBLE
from ...solvers.frank_wolfe import MeanField
from ...solvers.loop import iterate
from .utils import create_pairwise_bilateral, create_pairwise_gaussian


class KernelType(IntEnum):
    CONST_KERNEL = 0
    DIAG_KERNEL = 1
    FULL_KERNEL = 2


class NormalizationType(IntEnum):
    NO_NORMALIZATION = 0
    NORMALIZE_BEFORE = 1
    NORMALIZE_AFTER = 2
    NORMALIZE_SYMMETRIC = 3


CONST_KERNEL, DIAG_KERNEL, FULL_KERNEL = KernelType
NO_NORMALIZATION, NORMALIZE_BEFORE, NORMALIZE_AFTER, NORMALIZE_SYMMETRIC = NormalizationType
_NORMALIZATIONS = ("none", "column", "row", "symmetric")
Bandwidths = float | Sequence[float]


def _floats(array: ArrayLike) -> Tensor:
    return torch.from_numpy(np.array(array, np.float32, order="C"))


class Unary:
    def __init__(self, energy: ArrayLike) -> None:
        self.energy = np.array(energy, np.float32)


class ConstUnary(Unary):
    def __init__(self, u: ArrayLike) -> None:
        super().__init__(u)


class LogisticUnary(Unary):
    def __init__(self, L: ArrayLike, f: ArrayLike) -> None:
        super().__init__(np.asarray(L) @ np.asarray(f))


class DenseCRF:
    def __init__(self, nvar: int, nlabels: int, *_: Any, **__: Any) -> None:
        if nvar < 1 or nlabels < 1:
            raise ValueError(f"a CRF needs at least one point and one label, got {nvar} and {nlabels}")
        check_lattice_size(nvar, 2)
        self._points, self._labels = int(nvar), int(nlabels)
        # pydensecrf pads the points to a multiple of four, which adds an empty simplex at the origin
        # of the features. One silent point stands for that padding.
        self._extra = int(nvar % 4 != 0)
        self._scores: Tensor | None = None
        self._filters: list[Filter] = []

    def setUnary(self, u: Unary) -> None:
        self.setUnaryEnergy(u.energy)

    def setUnaryEnergy(self, u: ArrayLike, f: ArrayLike | None = None) -> None:
        energy = np.asarray(u) if f is None else np.asarray(u) @ np.asarray(f)
        scores = -self._rows(energy, "the unary energy")
        if not scores.amax(-1).isfinite().all():
            raise ValueError("the unary energy holds NaN or -inf, or is +inf for every label of a point")
        self._scores = scores.clamp_(min=IMPOSSIBLE)

    def addPairwiseEnergy(
        self,
        features: ArrayLike,
        compat: ArrayLike,
        kernel: int = DIAG_KERNEL,
        normalization: int = NORMALIZE_SYMMETRIC,
    ) -> None:
        """`kernel` has no effect, as in pydensecrf."""
        values, mix = _floats(features), self._affinity(compat)
        if values.dim() != 2 or values.shape[1] != self._points:
            raise ValueError(f"Bad shape for pairwise energy: need (d, {self._points}), got {tuple(values.shape)}")
        if not values.isfinite().all():
            raise ValueError("the features hold NaN or infinity")
        name, real = (
            _NORMALIZATIONS[NormalizationType(normalization)],
            pad(values.new_ones(1, self._points), (0, self._extra)),
        )
        self._filters.append(lattice_filter(pad(values[None], (0, self._extra)), None, name, real).mixed_by(mix))

    def inference(self, niter: int) -> np.ndarray:
        with torch.no_grad():
            return self._columns(iterate(self._problem(), MeanField(), max(int(niter), 0)).marginals)

    def startInference(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        q = self._problem().scores if self._scores is None else softmax(self._scores)
        return self._columns(q), np.empty((0, 0), np.float32), np.empty((0, 0), np.float32)

    def stepInference(self, Q: np.ndarray, tmp1: Any = None, tmp2: Any = None) -> None:
        with torch.no_grad():
            Q[...] = self._columns(iterate(self._problem(self._rows(Q, "Q")), MeanField(), 1).marginals)

    def klDivergence(self, Q: ArrayLike) -> float:
        """As in pydensecrf, the pairwise part has no factor ½, so inference need not lower this."""
        q, problem = self._rows(Q, "Q"), self._problem()
        return float(-(q * problem.field(q)).sum(dtype=torch.float64) - entropy(q.double()))

    def _rows(self, array: ArrayLike, what: str) -> Tensor:
        array = np.asarray(array)
        if array.shape != (self._labels, self._points):
            raise ValueError(f"Bad shape for {what}: need {(self._labels, self._points)}, got {array.shape}")
        rows = np.zeros((1, self._points + self._extra, self._labels), np.float32)
        rows[0, : self._points] = array.T
        return torch.from_numpy(rows)

    def _columns(self, rows: Tensor) -> np.ndarray:
        return rows[0, : self._points].numpy().T

    def _affinity(self, compat: ArrayLike) -> Tensor:
        """A number rewards agreement, whereas vectors and matrices are costs."""
        values = _floats(compat)
        if values.shape != (self._labels,) * min(values.dim(), 2) or not values.isfinite().all():
            raise ValueError(
                f"compat must be a finite number, {self._labels} of them, or a square of them; "
                f"got shape {tuple(values.shape)}"
            )
        return (
            values.expand(self._labels)
            if values.dim() == 0
            else -values
            if values.dim() == 1
            else -(values + values.T) / 2
        )

    def _problem(self, marginals: Tensor | None = None) -> Problem:
        scores = (
            torch.zeros(1, self._points + self._extra, self._labels, dtype=torch.float32)
            if self._scores is None
            else self._scores
        )
        return Problem(
            scores,
            [DensePairwise(self._filters, False)] if self._filters else [],
            start_marginals=marginals,
            dense=True,
        )


def _y_first(sxy: Bandwidths) -> list[float]:
    return np.ravel(sxy)[::-1].tolist()


class DenseCRF2D(DenseCRF):
    def __init__(self, w: int, h: int, nlabels: int, *_: Any, **__: Any) -> None:
        super().__init__(int(w) * int(h), nlabels)
        self._shape = int(h), int(w)

    def addPairwiseGaussian(
        self, sxy: Bandwidths, compat: ArrayLike, kernel: int = DIAG_KERNEL, normalization: int = NORMALIZE_SYMMETRIC
    ) -> None:
        self.addPairwiseEnergy(
            create_pairwise_gaussian(_y_first(sxy), self._shape)[::-1], compat, kernel, normalization
        )

    def addPairwiseBilateral(
        self,
        sxy: Bandwidths,
        srgb: Bandwidths,
        rgbim: ArrayLike,
        compat: ArrayLike,
        kernel: int = DIAG_KERNEL,
        normalization: int = NORMALIZE_SYMMETRIC,
    ) -> None:
        """`rgbim` is (h,w,3) in the unit of `srgb`; any dtype and any number of channels will do."""
        image = np.atleast_3d(rgbim)
        if image.ndim != 3 or image.shape[:2] != self._shape:
            raise ValueError(
                f"Bad shape for pairwise bilateral: need {(*self._shape, 3)}, got {image.shape}; "
                "DenseCRF2D takes the width first"
            )
        features = create_pairwise_bilateral(_y_first(sxy), srgb, image, chdim=2)
        self.addPairwiseEnergy(features[[1, 0, *range(2, len(features))]], compat, kernel, normalization)
