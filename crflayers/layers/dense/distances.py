"""The Euclidean distance to a region, exact up to a given reach."""

from collections.abc import Sequence

import torch
from torch import Tensor


def _around(region: Tensor, axis: int, margin: int) -> slice:
    occupied = region.view(torch.uint8).movedim(axis, 0)[..., None].amax(list(range(1, region.dim() + 1))).nonzero()
    return slice(max(int(occupied[0]) - margin, 0), int(occupied[-1]) + margin + 1)


def _along_rows(region: Tensor) -> Tensor:
    """In pixels, along the last axis."""
    positions = torch.arange(region.shape[-1], device=region.device, dtype=torch.int32)
    far = 1 << 30
    before = positions.where(region, -far).cummax(-1).values
    after = positions.where(region, far).flip(-1).cummin(-1).values.flip(-1)
    return torch.minimum(positions - before, after - positions).float()


def distance_to(region: Tensor, steps: Sequence[float], reach: float) -> tuple[tuple[slice, ...], Tensor]:
    """A box around a region that is not empty, and the distances in it: infinite beyond `reach`.

    `steps` are a pixel's sides. Squared distances separate by axis, so each axis takes one minimum over shifts.
    """
    radii = [int(reach / step + 1e-6) for step in steps]
    box = tuple(_around(region, axis, radius) for axis, radius in enumerate(radii))
    squares = _along_rows(region[box]).mul_(steps[-1]).square_()
    for axis, size in enumerate(squares.shape[:-1]):
        source, squares = squares, squares.clone()
        for shift in range(1, min(radii[axis], size - 1) + 1):
            lifted = source + (shift * steps[axis]) ** 2
            for target, origin in ((0, shift), (shift, 0)):
                squares.narrow(axis, target, size - shift).clamp_(max=lifted.narrow(axis, origin, size - shift))
    return box, squares.sqrt().masked_fill_(squares > reach**2 * (1 + 1e-6), torch.inf)
