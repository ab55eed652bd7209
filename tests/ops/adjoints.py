"""Compares a back end's backward pass of one filter with autograd through the plain forward pass."""

import math

import torch

from crflayers.ops import reference
from crflayers.ops.filters import grid_filter
from crflayers.ops.structures import Message, Weighting
from tests.helpers import all_close


def compare_filter_adjoint(backend, kind, count, shape, share, choose):
    """About `share` of the gradient's rows are not zero. `choose` picks one of a list of options."""
    points = math.prod(shape)
    values, gradient, base = torch.randn(3, 2, points, count)
    gradient *= torch.rand(2, points, 1) < share
    pre, post = 0.5 + torch.rand(2, 2, points)
    mix = choose([None, torch.randn(count), torch.randn(count, count)])
    lattice, transposed = (
        backend.build_lattice(2 * torch.rand(2, choose([2, 3, 5]), points), None),
        choose([False, True]),
    )
    geometry = lattice.weights if kind == "lattice" else 0.5 + 2 * torch.rand(len(shape))

    def message(values, geometry, pre, post, mix=None):
        w = Weighting(pre, post, mix)
        if kind == "lattice":
            return Message(values, lattice=lattice._replace(weights=geometry), of_lattice=w, transposed=transposed)
        grid = grid_filter(2, shape, geometry.detach()).kernel
        taps = (-0.5 * (torch.arange(grid.taps.shape[1]) / geometry[:, None]).square()).exp() * (grid.taps > 0)
        return Message(values, grid=grid._replace(taps=taps), of_grid=w)

    given = [values, geometry, pre, post, *([] if mix is None else [mix])]
    leaves = [tensor.clone().requires_grad_() for tensor in given]
    expected = list(torch.autograd.grad(reference.message(message(*leaves)), leaves, gradient))
    base = choose([None, base])
    expected[0] = expected[0] if base is None else expected[0] + base
    found = getattr(backend, f"{kind}_adjoint")(message(*given)._replace(base=base), gradient)
    all_close(found[: len(given)], expected, 2e-4)
