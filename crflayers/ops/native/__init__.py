"""The `native` back end: C++ kernels for float32 on the CPU. Importing it fails if they were not compiled.

Each function has a twin of the same name in `reference`, which documents it.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..reference import embedding_adjoint
from ..structures import Grid, Lattice, Message, Selection, Weighting, feature_bounds, feature_scales
from . import buffers
from . import library as c
from .buffers import empty

description = f"C++ kernels for {c.instruction_set}"
_UNIT_TAP = torch.ones(1, dtype=torch.float32, device="cpu")

__all__ = ["embedding_adjoint"]


class _Addresses:
    """Gives the addresses of tensors, and keeps any contiguous copies alive as long as it lives."""

    def __init__(self) -> None:
        self._tensors: list[Tensor] = []

    def __call__(self, tensor: Tensor | None) -> int | None:
        if tensor is None:
            return None
        self._tensors.append(tensor.contiguous())
        return self._tensors[-1].data_ptr()


@contextmanager
def holding_scratch() -> Iterator[None]:
    """Keeps this thread's working memory, however large, from one kernel to the next."""
    c.library.crf_hold_scratch(1)
    buffers.holders.append(None)
    try:
        yield
    finally:
        c.library.crf_hold_scratch(-1)
        buffers.holders.pop()
        buffers.trim()


def build_lattice(features: Tensor, mask: Tensor | None) -> Lattice:
    batch, dims, points = features.shape
    shape, at = (batch, points, dims + 1), _Addresses()
    lows, highs = feature_bounds(features, mask)
    weights = empty(shape)
    arrays = {
        "weights": weights,
        "vertices": empty(shape, dtype=torch.int32),
        "ranks": empty(shape, dtype=torch.uint8),
        "sources": empty([weights.numel()], torch.int32),
        "source_weights": empty([weights.numel()]),
    }
    lattice = c.Lattice(batch * points, dims + 1, **{name: at(array) for name, array in arrays.items()})

    def allocate(_: int) -> int:
        count = lattice.vertex_count
        sizes = {
            "offsets": (count + 1 if lattice.source_count else 0,),
            "neighbours": (dims + 1, 2, count),
            "cells": (lattice.cell_count + 1,),
        }
        try:
            for name, size in sizes.items():
                arrays[name] = empty(size, dtype=torch.int32)
                setattr(lattice, name, at(arrays[name]))
        except (RuntimeError, MemoryError):
            return 0
        return 1

    described = c.Features(
        at(features), at(mask), at(feature_scales(dims, features)), at(lows), at(highs), *features.shape
    )
    c.call("crf_build_lattice", described, lattice, c.Allocator(allocate))
    if not lattice.source_count:
        arrays |= {name: arrays[name].new_empty(0) for name in ("sources", "source_weights")}
    return Lattice(**arrays)


def _describe_lattice(lattice: Lattice, at: _Addresses) -> c.Lattice:
    batch, points, corners = lattice.weights.shape
    arrays = {name: at(array) for name, array in lattice._asdict().items()}
    counts = lattice.neighbours.shape[-1], len(lattice.cells) - 1, len(lattice.sources)
    return c.Lattice(batch * points, corners, *counts, **arrays)


def _describe_grid(grid: Grid, at: _Addresses) -> c.Grid:
    missing = 3 - len(grid.shape)
    taps = tuple(at(axis) for axis in [_UNIT_TAP] * missing + list(grid.taps))
    return c.Grid((1,) * missing + tuple(grid.shape), (0,) * missing + tuple(grid.radii.tolist()), taps)


def _run(kernel: str, m: Message, out: Tensor, probe: Tensor | None = None, sums: tuple[Tensor, ...] = ()) -> Tensor:
    at = _Addresses()
    weightings = [
        c.Weighting(at(w.pre), at(w.post), at(w.mix), w.mix is not None and w.mix.dim() == 2)
        for w in (m.of_lattice, m.of_grid)
    ]
    for weighting, correlation in zip(weightings, sums, strict=False):
        weighting.correlation = at(correlation) if correlation.numel() else None
    described = c.Message(
        *(at(tensor) for tensor in (m.values, m.base, probe, out)),
        None if m.lattice is None else ctypes.pointer(_describe_lattice(m.lattice, at)),
        None if m.grid is None else ctypes.pointer(_describe_grid(m.grid, at)),
        *weightings,
        *m.values.shape,
        m.transposed,
        m.activation,
        1.0 if m.gain is None else m.gain.item(),
    )
    c.call(kernel, described)
    return out


def message(m: Message) -> Tensor:
    return _run("crf_message", m, empty(m.values.shape))


def correlated_message(m: Message, probe: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    of_lattice, of_grid = (probe.new_empty(0 if w.mix is None else w.mix.shape) for w in (m.of_lattice, m.of_grid))
    return _run("crf_message", m, empty(probe.shape), probe, (of_lattice, of_grid)), of_lattice, of_grid


def vertex_products(lattice: Lattice, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    m = Message(values, lattice=lattice, of_lattice=Weighting(pre), transposed=transposed)
    return _run("crf_vertex_products", m, empty(lattice.weights.shape), probe)


def activate(scores: Tensor, activation: int) -> Tensor:
    return message(Message(scores, base=scores, activation=activation))


def activation_adjoint(output: Tensor, gradient: Tensor, activation: int) -> Tensor:
    m = Message(output, activation=activation)
    return _run("crf_activation_adjoint", m, empty(output.shape), gradient)


def _describe_logits(logits: Tensor, selection: Selection | None, at: _Addresses) -> c.Logits:
    labels_last = logits.mT.is_contiguous() and not logits.is_contiguous()
    described = c.Logits(at(logits.mT if labels_last else logits), *logits.shape[1:], labels_last)
    if selection is not None:
        described.kept, described.kept_count = at(selection.kept), len(selection.kept)
        described.columns, described.temperature = len(selection.kept) + selection.has_rest, selection.temperature
    return described


def label_ratios(logits: Tensor, mask: Tensor | None) -> Tensor:
    at, ratios = _Addresses(), logits.new_empty(2, logits.shape[1])
    c.call("crf_label_ratios", _describe_logits(logits, None, at), ctypes.c_void_p(at(mask)), ratios)
    return ratios


def gather_labels(logits: Tensor, selection: Selection) -> tuple[Tensor, Tensor]:
    at = _Addresses()
    described = _describe_logits(logits, selection, at)
    scores, marginals = (empty((1, described.points, described.columns)) for _ in range(2))
    c.call("crf_gather_labels", described, scores, marginals)
    return scores, marginals


def scatter_labels(logits: Tensor, selection: Selection, result: Tensor, result_is_scores: bool, skip: bool) -> Tensor:
    at = _Addresses()
    described = _describe_logits(logits, selection, at)
    out = empty(logits.mT.shape).mT if described.labels_last else empty(logits.shape)
    c.call("crf_scatter_labels", described, result.contiguous(), result_is_scores, skip, out)
    return out
