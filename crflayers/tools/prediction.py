"""A network's output in any of its usual forms, read window by window as logits at the image's size."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..layers.unaries import logits_from_labels

KINDS = ("auto", "logits", "probabilities", "mask")
MAX_CLASSES = 4096
Window = tuple[slice, ...]


def to_tensor(array: np.ndarray, dtype: type = np.float32) -> Tensor:
    """A copy, so that strides, byte order and write protection do not matter."""
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def blocks(array: np.ndarray, elements: int = 1 << 24) -> Iterator[np.ndarray]:
    """Pieces along the second axis, so that a scan of a memory-mapped file needs little memory."""
    step = max(1, elements * array.shape[1] // max(array.size, 1))
    return (array[:, start : start + step] for start in range(0, array.shape[1], step))


def _classes_first(array: np.ndarray, shape: Sequence[int], num_classes: int | None) -> np.ndarray:
    while array.ndim > len(shape) + 1 and array.shape[0] == 1:
        array = array[0]
    if array.ndim == len(shape):
        return array[None]
    if array.ndim != len(shape) + 1:
        raise ValueError(
            f"the prediction {array.shape} must be (classes, *spatial) or (*spatial) for an image of {tuple(shape)}"
        )
    first, last = array, np.moveaxis(array, -1, 0)
    for fits in (lambda a: a.shape[1:] == tuple(shape), lambda a: len(a) == num_classes):
        if fits(first) or fits(last):
            return first if fits(first) else last

    def distortion(a: np.ndarray) -> float:
        return float(np.ptp(np.log(np.divide(a.shape[1:], shape))))

    # A square network's output is distorted too, so a pair of equal sizes also marks the spatial axes.
    is_square = len(set(first.shape[1:])) == 1
    return last if not is_square and (distortion(last) < distortion(first) or len(set(last.shape[1:])) == 1) else first


class Prediction:
    """Args:
    array: (C,*spatial) or (*spatial,C) logits or probabilities; (*spatial) labels, or scores of the foreground.
    shape: the image's spatial size. A smaller array is upsampled.
    canvas: the size of the padded image that the array covers from corner to corner, if it is not `shape`.
    """

    def __init__(
        self,
        array: np.ndarray,
        shape: Sequence[int],
        *,
        kind: str = "auto",
        num_classes: int | None = None,
        confidence: float = 0.7,
        ignore_index: int | None = None,
        canvas: Sequence[int] | None = None,
    ) -> None:
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}; got {kind!r}")
        if array.size == 0:
            raise ValueError(f"the prediction {array.shape} is empty")
        self.array, self.shape, self.canvas = _classes_first(array, shape, num_classes), tuple(shape), canvas
        self.confidence, self.ignore_index, self.full_scale = confidence, ignore_index, 1.0
        size = self.array.shape[1:]
        if size != self.shape and sorted(size) == sorted(self.shape):
            raise ValueError(f"the prediction is {size} and the image {self.shape}: height and width look swapped")
        if canvas is None and any(a > b for a, b in zip(size, self.shape, strict=True)):
            raise ValueError(f"the prediction {size} is larger than the image {self.shape}; crop or resize it to match")
        self.kind = self._checked_kind(kind)
        self.classes = self._mask_classes(num_classes) if self.kind == "mask" else max(len(self.array), 2)
        if num_classes is not None and max(num_classes, 2) != self.classes:
            raise ValueError(f"the prediction {array.shape} has {self.classes} classes, not {num_classes}")
        if self.classes > MAX_CLASSES:
            raise ValueError(
                f"the prediction {array.shape} has {self.classes:,} classes, above the limit of {MAX_CLASSES:,}"
            )

    def _checked_kind(self, kind: str) -> str:
        in_unit_range = sums_to_one = whole = True
        single, integers = len(self.array) == 1, self.array.dtype.kind in "bui"
        if integers and self.array.dtype.kind != "b" and (kind == "probabilities" or (kind == "auto" and not single)):
            self.full_scale = 255.0 if self.array.max() > 1 else 1.0
        for block in blocks(self.array):
            block = np.asarray(block, np.float32) / self.full_scale
            best = block.max(0)
            if np.isnan(best).any() or np.isposinf(best).any():
                raise ValueError("the prediction holds NaN or +inf")
            if not single and (np.isneginf(best).any() or (kind == "probabilities" and (best <= 0).any())):
                raise ValueError("at some pixel of the prediction, every class has probability zero")
            in_unit_range = in_unit_range and block.min() >= 0 and best.max() <= 1.001
            sums_to_one = sums_to_one and in_unit_range and (single or np.abs(block.sum(0) - 1).max() < 0.05)
            whole = whole and single and (integers or (block == block.round()).all())
        if kind == "auto":
            if in_unit_range and not sums_to_one and self.array.dtype.kind == "f":
                raise ValueError(
                    "the prediction lies in 0 to 1 but does not sum to 1: give its kind, logits or probabilities"
                )
            kind = "mask" if whole else "probabilities" if sums_to_one else "logits"
            self.full_scale = self.full_scale if kind == "probabilities" else 1.0
        if (kind == "probabilities" and not in_unit_range) or (kind == "mask" and not whole):
            raise ValueError(
                "probabilities must lie in 0 to 1" if kind != "mask" else "a mask is one channel of whole numbers"
            )
        return kind

    def _mask_classes(self, num_classes: int | None) -> int:
        values = {int(v) for block in blocks(self.array) for v in np.unique(block)} - {self.ignore_index}
        if 255 in values and (num_classes or 0) <= 255:
            if values - {0, 255} or (num_classes or 2) > 2:
                raise ValueError(
                    "the mask holds 255: give it as the ignore index if it means unknown, or give the number of classes"
                )
            self.full_scale, values = 255.0, {0, 1}
        if min(values, default=0) < 0 or max(values, default=0) >= max(num_classes or MAX_CLASSES, 2):
            raise ValueError(
                f"the mask holds labels {min(values)} to {max(values)}, not 0 to {(num_classes or MAX_CLASSES) - 1}"
            )
        return max(num_classes or max(values, default=0) + 1, 2)

    def _source_positions(self, axis: int, part: slice) -> Tensor:
        pixels, size = torch.arange(part.start, part.stop, dtype=torch.float64), self.array.shape[axis + 1]
        if self.canvas is not None:
            return pixels * (size - 1) / max(self.canvas[axis] - 1, 1)
        return ((pixels + 0.5) * size / self.shape[axis] - 0.5).clamp(0, size - 1)

    def logits(self, window: Window | None = None) -> Tensor:
        """(1,classes,*window), interpolated linearly where the array is smaller than the image."""
        window = window or tuple(slice(0, size) for size in self.shape)
        positions = [self._source_positions(axis, part) for axis, part in enumerate(window)]
        source = tuple(slice(int(p[0]), int(p[-1].ceil()) + 1) for p in positions)
        values = to_tensor(self.array[(slice(None), *source)])
        values = values if self.full_scale == 1 else values / self.full_scale
        if self.kind == "mask":
            values = logits_from_labels(values, self.classes, self.confidence, ignore_index=self.ignore_index)[0]
        if self.canvas is not None or self.array.shape[1:] != self.shape:
            values = values.clamp(min=-1e4)  # -inf cannot be interpolated
            for axis, position, part in zip(itertools.count(1), positions, source):
                below, above = (
                    values.index_select(axis, i.long() - part.start) for i in (position.floor(), position.ceil())
                )
                values = below.lerp_(above, position.frac().float().view(-1, *[1] * (values.dim() - 1 - axis)))
        if self.kind == "probabilities":
            values = (torch.cat([1 - values.clamp(max=1), values]) if len(values) == 1 else values).log()
        return (torch.cat([torch.zeros_like(values), values]) if len(values) == 1 else values)[None]
