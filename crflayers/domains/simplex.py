"""The product of simplices: one independent distribution per node."""

import torch
from torch import Tensor

from ..ops import custom
from ..ops.definition import call
from ..ops.structures import IDENTITY, PROJECTION, SOFTMAX
from .base import Domain, total


def entropy(x: Tensor) -> Tensor:
    return -total(x * x.clamp(min=torch.finfo(x.dtype).tiny).log())


def one_hot(labels: Tensor, like: Tensor) -> Tensor:
    return (labels[..., None] == torch.arange(like.shape[-1], device=like.device)).to(like.dtype)


def best_vertex(scores: Tensor) -> Tensor:
    """argmax as marginals. It stays in the graph, with a gradient of zero, and passes NaN on."""
    return one_hot(scores.argmax(-1), scores) + 0 * scores.amax(-1, keepdim=True)


def activated(scores: Tensor, gain: Tensor | None, activation: int) -> Tensor:
    scores = scores if gain is None else scores * gain
    if activation == IDENTITY or scores.numel() == 0:
        return scores
    return call(custom.activate, scores.reshape(1, -1, scores.shape[-1]), activation).view(scores.shape)


def project(scores: Tensor) -> Tensor:
    return activated(scores, None, PROJECTION)


def softmax(scores: Tensor) -> Tensor:
    """On a CPU, torch's own is ten times slower on many short rows, and quicker to call on a few."""
    is_large = not torch.compiler.is_compiling() and scores.device.type == "cpu" and scores.numel() > 10_000
    return activated(scores, None, SOFTMAX) if is_large else scores.softmax(-1)


class Simplices(Domain):
    is_product = True

    def activated(self, scores: Tensor, gain: Tensor | None, activation: int) -> Tensor:
        return activated(scores, gain, activation)

    def marginals(self, scores: Tensor) -> Tensor:
        return softmax(scores)

    def decode(self, marginals: Tensor, scores: Tensor | None) -> Tensor:
        return marginals.argmax(-1)

    def indicator(self, labels: Tensor, like: Tensor) -> Tensor:
        return one_hot(labels, like)

    def energy(self, labels: Tensor) -> float:
        return 0.0

    def free_energy(self, marginals: Tensor, scores: Tensor | None) -> Tensor:
        return -entropy(marginals)
