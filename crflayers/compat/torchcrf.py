"""pytorch-crf's interface on ChainCRF: `from crflayers.compat.torchcrf import CRF`."""

from torch import Tensor

from ..layers.chain import ChainCRF

__all__ = ["CRF"]


class CRF(ChainCRF):
    """Calling it gives the log-likelihood, and `decode` gives lists. Its other methods are always batch first."""

    def __init__(self, num_tags: int, batch_first: bool = False) -> None:
        super().__init__(num_tags)
        self.batch_first = batch_first

    def _batch_first(self, tensor: Tensor) -> Tensor:
        return tensor if self.batch_first or tensor.dim() < 2 else tensor.transpose(0, 1)

    def forward(  # type: ignore[override]
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
        emissions, tags = self._batch_first(emissions), self._batch_first(tags)
        mask = None if mask is None else self._batch_first(mask)
        return self.log_likelihood(emissions, tags, mask, reduction=reduction)

    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:  # type: ignore[override]
        paths = super().decode(self._batch_first(emissions), None if mask is None else self._batch_first(mask))
        return [[tag for tag in path if tag >= 0] for path in paths.tolist()]
