"""The product of simplices: one independent distribution per node."""

import torch
from torch import Tensor

from ..ops import project_simplex
from .base import Domain, total


def entropy(x: Tensor) -> Tensor:
    return -total(x * x.clamp(min=torch.finfo(x.dtype).tiny).log())


def one_hot(labels: Tensor, like: Tensor) -> Tensor:
    return (labels[..., None] == torch.arange(like.shape[-1], device=like.device)).to(like.dtype)


def best_vertex(scores: Tensor) -> Tensor:
    """argmax as marginals. It stays in the graph, with a gradient of zero, and passes NaN on."""
    return one_hot(scores.argmax(-1), scores) + 0 * scores.amax(-1, keepdim=True)


def project(scores: Tensor) -> Tensor:
    return project_simplex(scores, -1)


class Simplices(Domain):
    def marginals(self, scores: Tensor) -> Tensor:
        return scores.softmax(-1)

    def decode(self, marginals: Tensor, scores: Tensor | None) -> Tensor:
        return marginals.argmax(-1)

    def indicator(self, labels: Tensor, like: Tensor) -> Tensor:
        return one_hot(labels, like)

    def energy(self, labels: Tensor) -> float:
        return 0.0

    def free_energy(self, marginals: Tensor, scores: Tensor | None) -> Tensor:
        return -entropy(marginals)
