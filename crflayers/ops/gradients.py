"""Backward passes of the operators in `custom`, written once for every back end.

A message keeps only its input and its output, and the output is the next iteration's input. The
gradient of a mix comes from the transposed filter that the gradient of the values needs anyway.
"""

from typing import Any

import torch
from torch import Tensor
from torch.library import register_autograd

from . import custom
from .reference.filtering import mixed, scaled
from .structures import IDENTITY, Grid, Lattice, Message, Weighting

_DIFFERENTIABLE = 11  # the leading arguments of a flattened message


def _remember_lattice(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    lattice = Lattice(*output)
    ctx.mark_non_differentiable(*lattice[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(lattice.ranks, inputs[1])


def _lattice_backward(ctx: Any, gradients: list[Tensor | None]) -> tuple[Tensor | None, None]:
    ranks, mask = ctx.saved_tensors
    if gradients[0] is None:
        return None, None
    gradient = custom.embedding_adjoint(gradients[0], ranks)
    return gradient if mask is None else gradient.where(mask[:, None], 0), None


def _remember_activation(ctx: Any, inputs: tuple, output: Tensor) -> None:
    ctx.save_for_backward(output)
    ctx.activation = inputs[1]


def _activation_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
    return custom.activation_adjoint(ctx.saved_tensors[0], gradient, ctx.activation), None


def _remember_message(ctx: Any, inputs: tuple, output: Tensor) -> None:
    values, base, gain, *parameters = inputs[:_DIFFERENTIABLE]
    structure, taps, *ctx.options = inputs[_DIFFERENTIABLE:]
    ctx.structure_size = len(structure)
    ctx.save_for_backward(
        None if inputs[-1] == IDENTITY else output,
        values if any(p is not None and p.requires_grad for p in parameters) else None,
        base if gain is not None and gain.requires_grad else None,
        *(gain, *parameters, *structure, *taps),
    )


def _message_backward(ctx: Any, gradient: Tensor) -> tuple:
    output, *saved = ctx.saved_tensors
    constants = saved[_DIFFERENTIABLE:]
    structure, taps = constants[: ctx.structure_size], constants[ctx.structure_size :]
    m = custom.unflatten(*saved[:_DIFFERENTIABLE], structure, taps, *ctx.options)
    needs = ctx.needs_input_grad
    if m.activation != IDENTITY:
        gradient = custom.activation_adjoint(output, gradient, m.activation)

    of_values = of_lattice_mix = of_grid_mix = None
    adjoint = Message(
        gradient, None, None, m.lattice, m.of_lattice.adjoint(), m.grid, m.of_grid.adjoint(), not m.transposed
    )
    if needs[6] or needs[10]:
        of_values, of_lattice_mix, of_grid_mix = custom.message_adjoint(m.values, *custom.flatten(adjoint))
    elif needs[0]:
        of_values = _apply(adjoint)
    gradients = (
        of_values,
        gradient * m.gain if needs[1] and m.gain is not None else gradient,
        (gradient * m.base).sum() if needs[2] and m.base is not None else None,
        *(_lattice_geometry(m, m.lattice, gradient) if m.lattice and any(needs[3:6]) else (None,) * 3),
        of_lattice_mix,
        *(_grid_geometry(m, m.grid, gradient) if m.grid and any(needs[7:10]) else (None,) * 3),
        of_grid_mix,
    )
    wanted = (g if needed else None for g, needed in zip(gradients, needs, strict=False))
    return *wanted, [None] * len(structure), [None] * len(taps), None if ctx.options[0] else [], None, None


def _apply(m: Message) -> Tensor:
    return custom.message_adjoint(None, *custom.flatten(m))[0]


def _lattice_geometry(m: Message, lattice: Lattice, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients of the weights, pre and post. A weight acts twice: in the slice and in the splat."""
    pre, post, _ = m.of_lattice
    gradient = mixed(gradient, m.of_lattice.adjoint().mix)
    in_slice = custom.vertex_products(list(lattice), m.values, pre, gradient, m.transposed)
    in_splat = custom.vertex_products(list(lattice), gradient, post, m.values, not m.transposed)
    of_weights = scaled(in_slice, post) + scaled(in_splat, pre)
    return of_weights, (lattice.weights * in_splat).sum(-1), (lattice.weights * in_slice).sum(-1)


def _grid_geometry(m: Message, grid: Grid, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients of sigma, pre and post. The derivative by one sigma is again a separable filter."""
    pre, post, _ = m.of_grid
    gradient = mixed(gradient, m.of_grid.adjoint().mix)

    def products(probe: Tensor, values: Tensor, kernel: Grid, weighting: Weighting) -> Tensor:
        filtered = _apply(Message(values, grid=kernel, of_grid=weighting))
        return torch.linalg.vecdot(probe, filtered)

    axes, distances = (torch.arange(size, device=gradient.device) for size in grid.taps.shape)
    slopes = grid.taps * (distances / grid.sigma[:, None]).square() / grid.sigma[:, None]
    derivatives = [
        grid._replace(taps=slopes.where(axes[:, None] == axis, grid.taps)) for axis in range(len(grid.shape))
    ]
    of_sigma = torch.stack([products(gradient, m.values, d, Weighting(pre, post)).sum() for d in derivatives])
    return (
        of_sigma,
        products(m.values, gradient, grid, Weighting(post)),
        products(gradient, m.values, grid, Weighting(pre)),
    )


def _refuse(ctx: Any, gradient: Any) -> None:
    raise RuntimeError("crflayers' filters and projection have no second derivative")


register_autograd(custom.build_lattice, _lattice_backward, setup_context=_remember_lattice)
register_autograd(custom.activate, _activation_backward, setup_context=_remember_activation)
register_autograd(custom.message, _message_backward, setup_context=_remember_message)
for _adjoint in (custom.embedding_adjoint, custom.message_adjoint, custom.vertex_products, custom.activation_adjoint):
    register_autograd(_adjoint, _refuse)
