"""Refines one image or volume given as arrays, in tiles if it is large."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.arrays import suffix_of
from ..io.settings import preset_or_file
from ..layers.dense import DenseCRF
from .prediction import Prediction, Window, to_tensor

MAX_PIXELS = 2**31
TILE_BYTES = 2 << 30
OVERLAP = 3.0  # in spatial bandwidths
CRFSpec = DenseCRF | str | PathLike[str]


@dataclass
class Refinement:
    """Labels after and before the CRF, and the kind of prediction that was read."""

    labels: np.ndarray
    before: np.ndarray
    kind: str
    probabilities: np.ndarray | None = None  # (classes, *spatial), if they were asked for

    @property
    def changed(self) -> int:
        """How many pixels the CRF gave another label."""
        return int(np.count_nonzero(self.labels != self.before))


def as_crf(crf: CRFSpec, classes: int, **overrides: Any) -> DenseCRF:
    """A layer, or the name of a preset, parameter file or checkpoint."""
    if isinstance(crf, DenseCRF):
        if overrides:
            raise ValueError(f"give {', '.join(overrides)} to the DenseCRF itself")
    elif suffix_of(crf) == ".ckpt":
        crf = DenseCRF.from_checkpoint(crf, **overrides)
    else:
        crf = DenseCRF(classes, **(preset_or_file(crf) | overrides))
    if max(crf.num_classes, 2) != classes:
        raise ValueError(f"the CRF has {crf.num_classes} classes, but the prediction has {classes}")
    return crf


def channels_last(image: np.ndarray, prediction_shape: Sequence[int], axes: int | None) -> np.ndarray:
    """(*spatial, channels). Three axes are a volume if `axes` says so, or if the last is too long for channels."""
    scores = tuple(
        prediction_shape[1:] if len(prediction_shape) == 4 and prediction_shape[0] == 1 else prediction_shape
    )
    if image.ndim == 3 and axes != 3:
        channels_first = image.shape[0] <= 4 < image.shape[2] and scores[-2:] == image.shape[1:]
        if channels_first and len(scores) <= 3:
            return np.moveaxis(image, 0, -1)
        axes = axes or (3 if image.shape[2] > 16 or len(scores) > 3 else 2)
    axes = axes or min(image.ndim, 3)
    if image.ndim not in (axes, axes + 1) or not 1 <= axes <= 3 or image.size == 0:
        raise ValueError(
            f"the image must be (H,W), (H,W,channels), (D,H,W) or (D,H,W,channels), and not empty; got {image.shape}"
        )
    if math.prod(image.shape[:axes]) > MAX_PIXELS:
        raise ValueError(f"the image {image.shape} has more pixels than the limit of {MAX_PIXELS:,}")
    return image if image.ndim > axes else image[..., None]


def _margins(crf: DenseCRF, spacing: Sequence[float]) -> list[int]:
    sigmas = [
        reach(torch.empty(0)).expand(len(spacing)) for kernel in crf.kernels if (reach := kernel.reach()) is not None
    ]
    widest = torch.stack([torch.zeros(len(spacing)), *sigmas]).amax(0).tolist()
    return [math.ceil(OVERLAP * sigma / step) + crf.iterations for sigma, step in zip(widest, spacing, strict=True)]


def _tile_counts(shape: Sequence[int], margins: Sequence[int], pixels: int) -> list[int]:
    """Cuts the longest side until a tile with its margins has at most `pixels`."""
    counts = [1] * len(shape)
    while True:
        cores = [math.ceil(size / count) for size, count in zip(shape, counts, strict=True)]
        padded = [min(size, core + 2 * margin) for size, core, margin in zip(shape, cores, margins, strict=True)]
        if math.prod(padded) <= pixels:
            return counts
        axis = max(range(len(shape)), key=lambda a: cores[a] / (margins[a] + 1))
        if cores[axis] <= max(margins[axis] // 2, 1):
            raise ValueError(
                f"tiles of {pixels:,} pixels are too small for margins of {list(margins)} pixels: "
                "use smaller spatial bandwidths, or larger tiles"
            )
        counts[axis] += 1


def _tiles(shape: Sequence[int], margins: Sequence[int], pixels: int) -> list[tuple[Window, Window]]:
    """Each tile's core, and its window with the margins."""
    per_axis = []
    for size, margin, count in zip(shape, margins, _tile_counts(shape, margins, pixels), strict=True):
        cuts = itertools.pairwise(size * i // count for i in range(count + 1))
        per_axis.append([(slice(a, b), slice(max(a - margin, 0), min(b + margin, size))) for a, b in cuts])
    return [(tuple(p[0] for p in parts), tuple(p[1] for p in parts)) for parts in itertools.product(*per_axis)]


def image_tensor(image: np.ndarray) -> Tensor:
    """(1,channels,*spatial) from (*spatial,channels)."""
    kept = image.dtype.type in (np.uint8, np.uint16, np.bool_)
    tensor = to_tensor(
        np.moveaxis(image, -1, 0), image.dtype.type if kept else np.float32 if image.dtype.kind == "f" else np.int64
    )
    if tensor.is_floating_point() and not tensor.isfinite().all():
        raise ValueError("the image holds NaN or infinity")
    return tensor[None]


@torch.no_grad()
def refine_prediction(
    image: np.ndarray,
    prediction: Prediction,
    crf: DenseCRF,
    *,
    spacing: Sequence[float] | None = None,
    tile_pixels: int | None = None,
    probabilities: bool = False,
    device: torch.device | str | None = None,
    progress: Callable[[list], Iterable] = iter,
) -> Refinement:
    shape, classes = prediction.shape, prediction.classes
    if spacing is not None and (len(spacing) != len(shape) or not all(0 < step < math.inf for step in spacing)):
        raise ValueError(f"spacing needs {len(shape)} positive numbers, got {list(spacing)}")
    # Rows of the solver, and a lattice with up to one vertex per corner of every other pixel.
    corners = len(shape) + image.shape[-1] + 1
    tile_pixels = tile_pixels or TILE_BYTES // (28 * classes + corners * (48 + 4 * corners + 4 * classes))
    tiles = _tiles(shape, _margins(crf, spacing or [1] * len(shape)), tile_pixels)
    device = device or next((p.device for p in crf.parameters()), None)
    labels, before = (np.empty(shape, np.uint8 if classes <= 256 else np.uint16) for _ in range(2))
    result = Refinement(
        labels, before, prediction.kind, np.empty((classes, *shape), np.float32) if probabilities else None
    )
    for core, window in progress(tiles):
        logits = prediction.logits(window)
        origin = [part.start for part in window]
        refined = crf(logits.to(device), image_tensor(image[window]).to(device), spacing=spacing, origin=origin)
        inner = (
            0,
            slice(None),
            *(slice(c.start - start, c.stop - start) for c, start in zip(core, origin, strict=True)),
        )
        before[core], labels[core] = (scores[inner].max(0).indices.cpu().numpy() for scores in (logits, refined))
        if result.probabilities is not None:
            result.probabilities[(slice(None), *core)] = refined[inner].exp().cpu().numpy()
    return result


def refine(
    image: np.ndarray,
    prediction: np.ndarray,
    crf: CRFSpec = "default",
    *,
    kind: str = "auto",
    num_classes: int | None = None,
    confidence: float = 0.7,
    ignore_index: int | None = None,
    spacing: Sequence[float] | None = None,
    tile_pixels: int | None = None,
    probabilities: bool = False,
    device: torch.device | str | None = None,
    **settings: Any,
) -> Refinement:
    """Refines a segmentation in one call. Large images go in overlapping tiles of about 2 GB.

    Args:
        image: (H,W) or (H,W,channels); (D,H,W) or (D,H,W,channels) for a volume.
        prediction: logits or probabilities, classes first or last, of the image's size or smaller; or a mask.
        crf: a preset's name, a parameter file, a checkpoint or a DenseCRF.
        kind: "logits", "probabilities" or "mask", if the values should not decide.
        confidence, ignore_index: for a mask, as in `logits_from_labels`.
        spacing: the size of a pixel along each axis; spatial bandwidths are then in its unit.
        probabilities: also return the refined probabilities.
        settings: arguments of DenseCRF, such as `image_range`, that override those of `crf`.
    """
    image, prediction = (
        a.detach().cpu().numpy() if isinstance(a, Tensor) else np.asarray(a) for a in (image, prediction)
    )
    image = channels_last(image, prediction.shape, None if spacing is None else len(spacing))
    scores = Prediction(
        prediction,
        image.shape[:-1],
        kind=kind,
        num_classes=num_classes,
        confidence=confidence,
        ignore_index=ignore_index,
    )
    layer = as_crf(crf, scores.classes, **settings)
    return refine_prediction(
        image, scores, layer, spacing=spacing, tile_pixels=tile_pixels, probabilities=probabilities, device=device
    )
