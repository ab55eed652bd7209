"""Each point's enclosing simplex in the permutohedral lattice, and the gradient of its weights."""

import torch
from torch import Tensor

from ..structures import feature_scales
from .exportable import descending_order


def lift(features: Tensor, as_pydensecrf: bool = False) -> Tensor:
    """(B,d,N) features to (B,N,d+1) coordinates that sum to zero."""
    dims = features.shape[1]
    scaled = features * feature_scales(dims, features, as_pydensecrf)[:, None]
    later, lifted = torch.zeros_like(scaled[:, 0]), []
    for j in range(dims, 0, -1):
        lifted.append(later - j * scaled[:, j - 1])
        later = later + scaled[:, j - 1]
    return torch.stack([later, *reversed(lifted)], dim=-1)


def embed(features: Tensor, mask: Tensor | None, as_pydensecrf: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the simplices' first corners over d+1, the ranks and the weights, each (B,N,d+1).

    A point with a non-finite feature gets NaN weights.
    """
    finite = features.isfinite()
    lifted = lift(features.where(finite if mask is None else finite & mask[:, None], 0), as_pydensecrf)
    corners = lifted.shape[-1]
    nearest = (lifted * (1 / corners)).round()
    residuals = lifted - nearest * corners
    order = descending_order(residuals)
    ranks = torch.empty_like(order).scatter_(-1, order, torch.arange(corners, device=order.device).expand_as(order))

    # Rounding may leave the plane of zero sum; the coordinates that were rounded furthest go back.
    nearest = nearest.long()
    ranks = ranks + nearest.sum(-1, keepdim=True)
    wraps = ranks.div(corners, rounding_mode="floor")
    ranks, nearest, residuals = ranks - wraps * corners, nearest - wraps, residuals * (1 / corners) + wraps

    ascending = torch.empty_like(residuals).scatter_(-1, corners - 1 - ranks, residuals)
    weights = torch.cat([1 - ascending[..., -1:] + ascending[..., :1], ascending.diff(dim=-1)], dim=-1)
    weights = weights.where(finite.all(1)[..., None], torch.nan)
    if mask is not None:
        weights = weights.where(mask[..., None], 0)
        ranks = ranks.where(mask[..., None], torch.arange(corners, device=ranks.device))
    return nearest.int(), ranks.to(torch.uint8), weights


def embedding_adjoint(weight_gradient: Tensor, ranks: Tensor) -> Tensor:
    """The (B,d,N) gradient of the features. Within a simplex the weights are linear in them."""
    corners = ranks.shape[-1]
    by_ascending_residual = weight_gradient - weight_gradient.roll(-1, dims=-1)
    by_coordinate = by_ascending_residual.gather(-1, corners - 1 - ranks.long()) / corners
    lifting = lift(torch.eye(corners - 1, dtype=weight_gradient.dtype, device=ranks.device)[None])
    return (lifting @ by_coordinate.mT).contiguous()
