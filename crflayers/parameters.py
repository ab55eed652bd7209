"""Learnable quantities that stay in their range by construction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Positive(nn.Module):
    """initial · exp(log_scale): positive, and exactly the given value until it is trained. Starts frozen."""

    initial: Tensor

    def __init__(self, value: float | Sequence[float] | Tensor, name: str) -> None:
        super().__init__()
        initial = torch.as_tensor(value, dtype=torch.get_default_dtype()).detach().clone()
        if initial.dim() > 1 or (not initial.is_meta and not (initial.isfinite() & (initial > 0)).all()):
            raise ValueError(f"{name} must be a positive, finite number or a sequence of them; got {value!r}")
        self.register_buffer("initial", initial)
        self.log_scale = nn.Parameter(torch.zeros_like(initial), requires_grad=False)

    def forward(self, like: Tensor) -> Tensor:
        """The value, in the dtype and on the device of `like`."""
        return self.initial.to(like) * self.log_scale.to(like).exp()

    def extra_repr(self) -> str:
        return "" if self.initial.is_meta else str(self(self.initial).detach().cpu().float().numpy())
