"""The backward pass of a message with one filter, whose geometry learns. Its base is added to the values' gradient.

`steps` is the `filtering` module of a back end.
"""

from types import ModuleType

import torch
from torch import Tensor

from ..structures import FilterGradients, Message, Weighting
from . import filtering
from .filtering import correlation, mixed, scaled


def _plus_base(rows: Tensor, m: Message) -> Tensor:
    return rows if m.base is None else rows + m.base


def lattice_adjoint(m: Message, gradient: Tensor, steps: ModuleType = filtering) -> FilterGradients:
    """A weight acts twice: in the splat, and in the slice."""
    assert m.lattice is not None
    lattice, (pre, post, mix) = m.lattice, m.of_lattice
    unmixed = mixed(gradient, m.of_lattice.adjoint().mix)
    back = steps.blurred_vertices(lattice, unmixed, post, not m.transposed)
    forth = steps.blurred_vertices(lattice, m.values, pre, m.transposed)
    in_splat, in_slice = steps.vertex_products(lattice, back, m.values), steps.vertex_products(lattice, forth, unmixed)
    filtered = gradient if mix is None else steps.sliced(lattice, forth, post, gradient)
    return FilterGradients(
        _plus_base(steps.sliced(lattice, back, pre, gradient), m),
        scaled(in_slice, post) + scaled(in_splat, pre),
        (lattice.weights * in_splat).sum(-1),
        (lattice.weights * in_slice).sum(-1),
        correlation(filtered, gradient, mix),
    )


def grid_adjoint(m: Message, gradient: Tensor, steps: ModuleType = filtering) -> FilterGradients:
    """The derivative by one sigma is again a separable filter."""
    assert m.grid is not None
    grid, (pre, post, mix) = m.grid, m.of_grid
    unmixed = mixed(gradient, m.of_grid.adjoint().mix)

    def convolved(rows: Tensor, taps: Tensor, weighting: Weighting) -> Tensor:
        return steps.message(Message(rows, grid=grid._replace(taps=taps), of_grid=weighting))

    back, forth = convolved(unmixed, grid.taps, Weighting(post)), convolved(m.values, grid.taps, Weighting(pre))
    axes, distances = (torch.arange(size, device=gradient.device) for size in grid.taps.shape)
    slopes = grid.taps * (distances / grid.sigma[:, None]).square() / grid.sigma[:, None]
    derivatives = (slopes.where(axes[:, None] == axis, grid.taps) for axis in range(len(grid.shape)))
    return FilterGradients(
        _plus_base(scaled(back, pre), m),
        torch.stack([(unmixed * convolved(m.values, taps, Weighting(pre, post))).sum() for taps in derivatives]),
        torch.linalg.vecdot(m.values, back),
        torch.linalg.vecdot(unmixed, forth),
        correlation(scaled(forth, post), gradient, mix),
    )
