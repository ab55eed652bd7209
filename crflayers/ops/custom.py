"""The `torch.library` operators: their schemas, their shapes, and the call into a back end.

`gradients` gives them their backward passes.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.library import Library, register_fake

from .backends import run
from .structures import Grid, Lattice, Message, Weighting

Tensors = list[Tensor]
_library = Library("crflayers", "DEF")


def flatten(m: Message) -> tuple:
    """A message as the arguments of an operator: its differentiable tensors, then everything else."""
    weights, *structure = m.lattice or [None]
    shape, sigma, *taps = m.grid or (None, None)
    differentiable = (m.values, m.base, m.gain, weights, *m.of_lattice, sigma, *m.of_grid)
    return *differentiable, structure, taps, list(shape or ()), m.transposed, m.activation


def unflatten(*arguments: Any) -> Message:
    values, base, gain, weights, *_, structure, taps, shape, transposed, activation = arguments
    lattice = None if weights is None else Lattice(weights, *structure)
    grid = None if arguments[7] is None else Grid(tuple(shape), arguments[7], *taps)
    of_lattice, of_grid = Weighting(*arguments[4:7]), Weighting(*arguments[8:11])
    return Message(values, base, gain, lattice, of_lattice, grid, of_grid, transposed, activation)


_MESSAGE = (
    "Tensor values, Tensor? base, Tensor? gain, "
    "Tensor? weights, Tensor? lattice_pre, Tensor? lattice_post, Tensor? lattice_mix, "
    "Tensor? sigma, Tensor? grid_pre, Tensor? grid_post, Tensor? grid_mix, "
    "Tensor[] lattice, Tensor[] taps, SymInt[] shape, bool transposed, int activation"
)


def _operator(schema: str) -> Callable[[Callable], Any]:
    """Like torch.library.custom_op, whose first call would spend three seconds importing the compiler."""

    def define(function: Callable) -> Any:
        untraced = functools.cache(lambda: torch.compiler.disable(function))

        def kernel(*arguments: Any) -> Any:
            return (untraced() if "torch._dynamo" in sys.modules else function)(*arguments)

        name = function.__name__
        _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
        _library.impl(name, kernel, "CompositeExplicitAutograd")
        return getattr(torch.ops.crflayers, name).default

    return define


@_operator("(Tensor features, Tensor? mask) -> Tensor[]")
def build_lattice(features: Tensor, mask: Tensor | None) -> Tensors:
    return list(run("build_lattice", features, features, mask))


@register_fake(build_lattice)
def _(features: Tensor, mask: Tensor | None) -> Tensors:
    batch, dims, points = features.shape
    shape, entries = (batch, points, dims + 1), batch * points * (dims + 1)
    sizes: list[Any] = [entries, entries + 1, entries, 2]  # bounds, where sizes cannot be symbolic
    if is_fake(features) and (context := torch.library.get_ctx())._shape_env is not None:
        sizes = [context.new_dynamic_size(min=least) for least in (0, 0, 2, 2)]
    sources, offsets, vertices, cells = sizes
    return [
        features.new_empty(shape),
        features.new_empty(shape, dtype=torch.int32),
        features.new_empty(shape, dtype=torch.uint8),
        features.new_empty(sources, dtype=torch.int32),
        features.new_empty(sources),
        features.new_empty(offsets, dtype=torch.int32),
        features.new_empty((dims + 1, 2, vertices), dtype=torch.int32),
        features.new_empty(cells, dtype=torch.int32),
    ]


@_operator("(Tensor weight_gradient, Tensor ranks) -> Tensor")
def embedding_adjoint(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    return run("embedding_adjoint", weight_gradient, weight_gradient, ranks)


@register_fake(embedding_adjoint)
def _(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    batch, points, corners = ranks.shape
    return weight_gradient.new_empty(batch, corners - 1, points)


@_operator(f"({_MESSAGE}) -> Tensor")
def message(values: Tensor, *others: object) -> Tensor:
    return run("message", values, unflatten(values, *others)).contiguous()


@_operator(f"(Tensor? probe, {_MESSAGE}) -> Tensor[]")
def message_adjoint(probe: Tensor | None, *arguments: object) -> Tensors:
    """A message of the backward pass; with a probe, also its correlations with the two filters."""
    m = unflatten(*arguments)
    results = [run("message", m.values, m)] if probe is None else run("correlated_message", probe, m, probe)
    return [result.contiguous() for result in results]


@register_fake(message_adjoint)
def _(probe: Tensor | None, *arguments: object) -> Tensors:
    m = unflatten(*arguments)
    sums = [] if probe is None else [(0,) if w.mix is None else w.mix.shape for w in (m.of_lattice, m.of_grid)]
    return [m.values.new_empty(shape) for shape in (m.values.shape, *sums)]


@_operator("(Tensor[] lattice, Tensor values, Tensor? pre, Tensor probe, bool transposed) -> Tensor")
def vertex_products(lattice: Tensors, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    return run("vertex_products", values, Lattice(*lattice), values, pre, probe, transposed)


@register_fake(vertex_products)
def _(lattice: Tensors, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    return values.new_empty(lattice[0].shape)


@_operator("(Tensor scores, int activation) -> Tensor")
def activate(scores: Tensor, activation: int) -> Tensor:
    return run("activate", scores, scores, activation).contiguous()


@_operator("(Tensor output, Tensor gradient, int activation) -> Tensor")
def activation_adjoint(output: Tensor, gradient: Tensor, activation: int) -> Tensor:
    return run("activation_adjoint", output, output, gradient, activation).contiguous()


for _shaped_like_its_input in (message, activate, activation_adjoint):
    register_fake(_shaped_like_its_input, lambda rows, *_: rows.new_empty(rows.shape))
