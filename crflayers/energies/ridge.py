"""The term that makes a quadratic energy convex."""

import torch
from torch import Tensor

from .base import QuadraticTerm


class Ridge(QuadraticTerm):
    """½c‖x‖², which is constant on labellings and shifts the spectrum by c."""

    def __init__(self, shift: Tensor) -> None:
        self.shift = shift

    def gradient(self, x: Tensor) -> Tensor:
        return self.shift[..., None, None] * x

    def eigenvalue_bounds(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.shift), self.shift
