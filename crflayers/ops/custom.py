"""The `torch.library` operators: their schemas, their shapes, and the call into a back end.

`gradients` gives the differentiable ones their backward passes. The adjoint operators have none,
so a second derivative raises.
"""

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.library import custom_op

from .backends import run
from .structures import Grid, Lattice, Message, Weighting

Tensors = list[Tensor]


def flatten(m: Message) -> tuple:
    """A message as the arguments of an operator: its differentiable tensors, then everything else."""
    weights, *structure = m.lattice or [None]
    shape, sigma, *taps = m.grid or [(), None]
    differentiable = (m.values, m.base, m.gain, weights, *m.of_lattice, sigma, *m.of_grid)
    return *differentiable, structure, taps, list(shape), m.transposed, m.activation


def unflatten(*arguments) -> Message:  # type: ignore[no-untyped-def]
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


@custom_op("crflayers::build_lattice", mutates_args=())
def build_lattice(features: Tensor, mask: Tensor | None) -> Tensors:
    return list(run("build_lattice", features, features, mask))


@build_lattice.register_fake
def _(features: Tensor, mask: Tensor | None) -> Tensors:
    batch, dims, points = features.shape
    shape, entries = (batch, points, dims + 1), batch * points * (dims + 1)
    sources, offsets, vertices, cells = entries, entries + 1, entries, 2  # bounds, where sizes cannot be symbolic
    if is_fake(features) and (sizes := torch.library.get_ctx())._shape_env is not None:
        sources, offsets, vertices, cells = (sizes.new_dynamic_size(min=least) for least in (0, 0, 2, 2))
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


@custom_op("crflayers::embedding_adjoint", mutates_args=())
def embedding_adjoint(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    return run("embedding_adjoint", weight_gradient, weight_gradient, ranks)


@embedding_adjoint.register_fake
def _(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    batch, points, corners = ranks.shape
    return weight_gradient.new_empty(batch, corners - 1, points)


@custom_op("crflayers::message", mutates_args=(), schema=f"({_MESSAGE}) -> Tensor")
def message(values: Tensor, *others: object) -> Tensor:
    return run("message", values, unflatten(values, *others)).contiguous()


@custom_op("crflayers::message_adjoint", mutates_args=(), schema=f"(Tensor? probe, {_MESSAGE}) -> Tensor[]")
def message_adjoint(probe: Tensor | None, *arguments: object) -> Tensors:
    """A message of the backward pass; with a probe, also its correlations with the two filters."""
    m = unflatten(*arguments)
    results = [run("message", m.values, m)] if probe is None else run("correlated_message", probe, m, probe)
    return [result.contiguous() for result in results]


@message_adjoint.register_fake
def _(probe: Tensor | None, *arguments: object) -> Tensors:
    m = unflatten(*arguments)
    sums = [] if probe is None else [(0,) if w.mix is None else w.mix.shape for w in (m.of_lattice, m.of_grid)]
    return [m.values.new_empty(shape) for shape in (m.values.shape, *sums)]


@custom_op("crflayers::vertex_products", mutates_args=())
def vertex_products(lattice: Tensors, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    return run("vertex_products", values, Lattice(*lattice), values, pre, probe, transposed)


@vertex_products.register_fake
def _(lattice: Tensors, values: Tensor, pre: Tensor | None, probe: Tensor, transposed: bool) -> Tensor:
    return values.new_empty(lattice[0].shape)


@custom_op("crflayers::activate", mutates_args=())
def activate(scores: Tensor, activation: int) -> Tensor:
    return run("activate", scores, scores, activation).contiguous()


@custom_op("crflayers::activation_adjoint", mutates_args=())
def activation_adjoint(output: Tensor, gradient: Tensor, activation: int) -> Tensor:
    return run("activation_adjoint", output, output, gradient, activation).contiguous()


for _operator in (message, activate, activation_adjoint):
    _operator.register_fake(lambda rows, *_: rows.new_empty(rows.shape))
