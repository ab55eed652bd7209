"""The dense CRF layer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from ..domains.simplex import one_hot
from ..energies.base import Inputs, Term, as_modules, bind
from ..energies.dense import DensePairwise
from ..energies.problem import Problem
from ..io.checkpoints import read_crf
from ..io.settings import PRESETS, read_settings
from ..ops import backends
from ..ops.functional import full_precision, working_dtype
from ..ops.reference.labels import log_posterior, log_prior, restore_impossible
from ..ops.structures import IMPOSSIBLE, Selection
from ..parameters import Positive
from ..solvers.base import State
from ..solvers.loop import Solution, check_iterations, iterate, run
from ..solvers.registry import SolverSpec, as_solver
from . import shortcuts
from .compatibility import Compatibility
from .image_range import ImageRange, RangeSpec, has_values
from .inputs import check_shapes, make_guide
from .kernels import BilateralKernel, Guide, Kernel, SpatialKernel, as_kernels

LEARNABLE = ("weights", "compatibility", "bandwidths", "regularization", "steps")


class DenseCRF(nn.Module):
    """Refines (B,C,*spatial) logits with a fully connected CRF, by unrolled, differentiable inference.

    The energy is −⟨log softmax(logits), x⟩ − ½ Σₖ weightₖ ⟨x, Fₖ x A⟩ + terms(x), over normalised
    Gaussian filters Fₖ and the label affinity A. Time and memory are linear in pixels and classes.

    Args:
        num_classes: C. With one channel, the logits are log-odds of the foreground, and so is the result.
        solver: a name, a mapping such as {"name": "efw", "regularization": 0.3}, or a Solver.
        kernels: by default `BilateralKernel()` and `SpatialKernel()`.
        compatibility: "potts", or a learnable "diagonal" or "full" matrix that starts as Potts.
        learn: which of "weights", "compatibility", "bandwidths", "regularization" and "steps" train,
            or "all". The rest is frozen.
        skip: return ½(x* + x⁰). By default on for solvers whose x* has exact zeros.
        image_range: the span of the image's values: a number, (low, high), "imagenet" or "raw".
            By default 255 for uint8, 65535 for uint16 and 1 for floats.
        terms: more energies of the marginals; see `crflayers.energies`.
        recompute: keep O(log iterations) tensors for the backward pass, and repeat steps instead.
        shortcuts: leave out labels that cannot matter; docs/performance.md bounds the error.
    """

    def __init__(
        self,
        num_classes: int,
        solver: SolverSpec = "l2fw",
        iterations: int = 5,
        kernels: Iterable[Kernel | Mapping[str, Any]] | None = None,
        *,
        compatibility: str = "potts",
        compatibility_noise: float = 0.0,
        learn: str | Iterable[str] = ("weights", "compatibility"),
        skip: bool | None = None,
        image_range: RangeSpec = None,
        terms: Iterable[Any] = (),
        recompute: bool = False,
        shortcuts: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(num_classes, int) or num_classes < 1:
            raise ValueError(f"num_classes must be a positive whole number, got {num_classes!r}")
        self.num_classes, self.iterations = num_classes, check_iterations(iterations)
        self.solver = as_solver(solver)
        if self.solver.needs_sparse_graph:
            name = (
                solver["name"]
                if isinstance(solver, Mapping)
                else solver
                if isinstance(solver, str)
                else type(solver).__name__
            )
            raise ValueError(f"{name} cannot run on a dense CRF: {self.solver.needs_sparse_graph}")
        self.kernels = as_kernels([BilateralKernel(), SpatialKernel()] if kernels is None else kernels)
        labels = max(num_classes, 2)
        self.compatibility = Compatibility(labels, compatibility, compatibility_noise)
        for kernel in self.kernels:
            if kernel.weight.shape not in ((), (1,), (labels,), (labels, labels)):
                raise ValueError(f"a kernel has {kernel.weight.numel()} weights; give 1, {labels} or {labels}×{labels}")
        self.terms = as_modules(terms)
        self.skip = self.solver.exact_zeros if skip is None else skip
        self.recompute, self.shortcuts = recompute, shortcuts
        self._image_range = ImageRange(image_range)
        self._choose_learned(learn)

    def _choose_learned(self, learn: str | Iterable[str]) -> None:
        chosen = set(LEARNABLE) if learn == "all" else {learn} if isinstance(learn, str) else set(learn)
        if unknown := chosen - set(LEARNABLE):
            raise ValueError(f'cannot learn {min(unknown)!r}; choose from {", ".join(LEARNABLE)}, or "all"')
        self.compatibility.requires_grad_("compatibility" in chosen)
        for kernel in self.kernels:
            kernel.requires_grad_("bandwidths" in chosen).weight.requires_grad_("weights" in chosen)
        for module in self.solver.regularizer.modules():
            if isinstance(module, Positive):
                module.requires_grad_("regularization" in chosen)
        if "steps" in chosen and not self.solver.learn_steps(max(self.iterations, 1)) and learn != "all":
            raise ValueError(f"{type(self.solver).__name__} has no step size or given damping to learn")

    @classmethod
    def from_preset(cls, name: str, num_classes: int, **overrides: Any) -> "DenseCRF":
        """A published setting, such as "deeplab"; docs/dense-crf.md lists them."""
        if name not in PRESETS:
            raise ValueError(f"unknown preset {name!r}; choose from {', '.join(PRESETS)}")
        return cls(num_classes, **(PRESETS[name] | overrides))

    @classmethod
    def from_file(cls, path: str | PathLike[str], num_classes: int, **overrides: Any) -> "DenseCRF":
        """From a parameter file, as `crflayers tune` writes."""
        return cls(num_classes, **(read_settings(path) | overrides))

    @classmethod
    def from_checkpoint(cls, path: str | PathLike[str], **overrides: Any) -> "DenseCRF":
        """The trained CRF of a checkpoint of `crflayers train`. It needs neither Lightning nor the network."""
        arguments, state = read_crf(path)
        crf = cls(**(arguments | overrides))
        crf.load_state_dict(state)
        return crf

    def forward(
        self,
        logits: Tensor,
        image: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        spacing: Sequence[float] | None = None,
        origin: Sequence[int] | None = None,
    ) -> Tensor:
        """Log-probabilities like `logits`.

        Args:
            image: (B,channels,*spatial).
            mask: (B,*spatial), true for real pixels. Padding comes back as log softmax(logits).
            spacing: the size of a pixel along each axis; spatial bandwidths are then in its unit.
            origin: the position of a tile's first pixel, which gives it the lattice of the whole image.
        """
        with full_precision(logits):
            planes, guide = self._prepare(logits, image, mask, spacing)
            guide, mixes = guide._replace(origin=origin), self._mixes(guide)
            if planes.numel() == 0:
                result = planes + sum(p.sum() * 0 for p in self.parameters())
            elif self._goes_image_by_image(planes):
                images = [self._refine_image(one[None], guide.select(i), mixes) for i, one in enumerate(planes)]
                result = images[0] if len(images) == 1 else torch.cat(images)
            else:
                result = self._refine_rows(planes, guide, mixes, None)
            if guide.mask is not None:
                result = result.where(guide.mask[:, None], _untouched(planes))
            return _like_logits(result, logits)

    def infer(
        self,
        logits: Tensor,
        image: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        spacing: Sequence[float] | None = None,
        tolerance: float | None = None,
        trace: bool = False,
    ) -> Solution:
        """The solver's own result, without skip or shortcuts. Padding adds nothing to the energies.

        The marginals are (B,C,*spatial), with two channels for one-channel logits; labels are (B,*spatial).
        """
        with full_precision(logits):
            planes, guide = self._prepare(logits, image, mask, spacing)
            rows = log_prior(_without_padding(planes, guide)).mT.contiguous()
            problem = self._problem(rows, None, guide, self._mixes(guide))
            solution = run(
                problem, self.solver, self.iterations, tolerance=tolerance, trace=trace, recompute=self.recompute
            )
            if guide.mask is not None:
                solution.marginals = solution.marginals.where(guide.mask[..., None], _untouched(planes).exp().mT)
                solution.labels = solution.marginals.argmax(-1)
            solution.marginals = solution.marginals.mT.unflatten(2, guide.shape).contiguous()
            solution.labels = solution.labels.unflatten(1, guide.shape)
            return solution

    def _prepare(
        self, logits: Tensor, image: Tensor | None, mask: Tensor | None, spacing: Sequence[float] | None
    ) -> tuple[Tensor, Guide]:
        check_shapes(logits, image, (self.num_classes, 1) if self.num_classes == 2 else (self.num_classes,))
        guide = make_guide(logits, image, mask, spacing, self.kernels, self._image_range)
        planes = logits.flatten(2).to(working_dtype(logits))
        return torch.cat([torch.zeros_like(planes), planes], dim=1) if planes.shape[1] == 1 else planes, guide

    def _mixes(self, guide: Guide) -> list[Tensor]:
        return [self.compatibility(kernel.weight, guide.like) for kernel in self.kernels]

    def _problem(self, scores: Tensor, marginals: Tensor | None, guide: Guide, mixes: Sequence[Tensor]) -> Problem:
        terms: list[Term] = []
        if len(self.kernels) and scores.numel():
            filters = [kernel.build(guide).mixed_by(mix) for kernel, mix in zip(self.kernels, mixes, strict=True)]
            terms.append(DensePairwise(filters, all(kernel.normalization != "none" for kernel in self.kernels)))
        inputs = Inputs(scores.shape[-1], guide.mask, None if guide.image is None else guide.image.mT)
        terms += [bind(term, inputs) for term in self.terms]
        if guide.mask is not None:  # padding is certain of label 0, so it has no energy, entropy or movement
            certain = one_hot(torch.zeros_like(guide.mask[:1, :1], dtype=torch.long), scores)
            scores = scores.where(guide.mask[..., None], (1 - certain) * IMPOSSIBLE)
            marginals = None if marginals is None else marginals.where(guide.mask[..., None], certain)
        return Problem(scores, terms, start=scores, start_marginals=marginals, dense=True)

    def _solve(
        self,
        scores: Tensor,
        marginals: Tensor | None,
        guide: Guide,
        mixes: Sequence[Tensor],
        selection: Selection | None,
    ) -> State:
        if selection is not None and len(selection.kept) < self.compatibility.labels:
            mixes = [nn.functional.pad(mix[selection.kept], (0, int(selection.has_rest))) for mix in mixes]
        return iterate(
            self._problem(scores, marginals, guide, mixes), self.solver, self.iterations, recompute=self.recompute
        )

    def _goes_image_by_image(self, planes: Tensor) -> bool:
        """On a CPU, one image at a time stays nearer the cache and can drop its own labels."""
        if not has_values(planes) or planes.device.type != "cpu" or len(self.terms):
            return False
        return planes.shape[2] >= shortcuts.MIN_POINTS

    def _refine_image(self, planes: Tensor, guide: Guide, mixes: Sequence[Tensor]) -> Tensor:
        tracked = [planes, *self.parameters(), *([] if guide.image is None else [guide.image])]
        records_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tracked)
        bounded = len(mixes) > 0 and all(kernel.normalization in ("symmetric", "row") for kernel in self.kernels)
        selection = Selection(torch.arange(planes.shape[1], device=planes.device))
        if self.shortcuts and self.iterations and bounded and shortcuts.applies(self.solver, mixes, records_gradient):
            selection = shortcuts.select_labels(planes, guide.mask, self.solver, mixes)
        if records_gradient:
            return self._refine_rows(planes, guide, mixes, selection if len(selection.kept) < planes.shape[1] else None)
        with torch.no_grad(), backends.holding_scratch(planes):
            scores, marginals = backends.run("gather_labels", planes, planes, selection)
            state = self._solve(scores, marginals, guide, mixes, selection)
            result = state.marginals if state.scores is None else state.scores
            return backends.run(
                "scatter_labels", planes, planes, selection, result, state.scores is not None, self.skip
            )

    def _refine_rows(
        self, planes: Tensor, guide: Guide, mixes: Sequence[Tensor], selection: Selection | None
    ) -> Tensor:
        """The general path: differentiable, traceable, on any device."""
        prior = log_prior(_without_padding(planes, guide))
        kept = prior if selection is None else prior.index_select(1, selection.kept)
        rows = kept.mT.contiguous()
        state = self._solve(rows, None if selection is None else rows.exp(), guide, mixes, selection)
        result = (state.marginals if state.scores is None else state.scores).mT.contiguous()
        posterior = log_posterior(kept, result, state.scores is not None, self.skip)
        if selection is not None:  # the other labels are exactly zero in x*, unless it is NaN
            others = 0 * result[:, :1] + (prior - math.log(2) if self.skip else math.log(torch.finfo(rows.dtype).tiny))
            posterior = others.expand_as(prior).index_copy(1, selection.kept, posterior)
        return restore_impossible(posterior, planes)

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}, iterations={self.iterations}, skip={self.skip}"


def _untouched(planes: Tensor) -> Tensor:
    """What padding gets back. It may hold anything, and must not send NaN into the gradient."""
    return planes.where(planes.detach().amax(1, keepdim=True).isfinite(), 0).log_softmax(1)


def _without_padding(planes: Tensor, guide: Guide) -> Tensor:
    return planes if guide.mask is None else planes.where(guide.mask[:, None], 0)


def _like_logits(planes: Tensor, logits: Tensor) -> Tensor:
    """(B,labels,N) log-probabilities in the shape, dtype and memory format of the logits."""
    if logits.shape[1] == 1:
        planes = planes[:, 1:] - planes[:, :1]
    if planes.dtype != logits.dtype:
        limits = torch.finfo(logits.dtype)
        planes = planes.clamp(limits.min, limits.max).where(planes.isfinite(), planes).to(logits.dtype)
    channels_last = logits.shape[1] > 1 and logits.stride(1) == 1
    return (planes.mT.contiguous().mT if channels_last else planes.contiguous()).unflatten(2, logits.shape[2:])
