"""Refines one image or volume given as arrays, in tiles if it is large."""

import copy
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
from .prediction import Prediction, to_tensor
from .tiling import pixels_in_budget, plan_tiles

MAX_PIXELS = 2**31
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
    progress: Callable[[list], Iterable] = iter,
) -> Refinement:
    shape, classes = prediction.shape, prediction.classes
    spacing = None if spacing is None else list(spacing)
    if spacing is not None and (len(spacing) != len(shape) or not all(0 < step < math.inf for step in spacing)):
        raise ValueError(f"spacing needs {len(shape)} positive numbers, got {list(spacing)}")
    pixels = tile_pixels or pixels_in_budget(classes, len(shape) + image.shape[-1])
    tiles = plan_tiles(shape, crf, spacing or [1] * len(shape), pixels)
    device = next((p.device for p in crf.parameters()), None)
    labels, before = (np.empty(shape, np.uint8 if classes <= 256 else np.uint16) for _ in range(2))
    result = Refinement(
        labels, before, prediction.kind, np.empty((classes, *shape), np.float32) if probabilities else None
    )
    for core, window in progress(tiles):
        logits = prediction.logits(window)
        origin = [part.start for part in window]
        inner: Any = (..., *(slice(c.start - start, c.stop - start) for c, start in zip(core, origin, strict=True)))
        given = logits.to(device), image_tensor(image[window]).to(device)
        before[core] = logits[0][inner].max(0).indices.numpy()
        if result.probabilities is None:
            labels[core] = crf.predict(*given, spacing=spacing, origin=origin)[0][inner].cpu().numpy()
        else:
            refined = crf(*given, spacing=spacing, origin=origin)[0][inner]
            labels[core] = refined.max(0).indices.cpu().numpy()
            result.probabilities[(slice(None), *core)] = refined.exp().cpu().numpy()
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
    layer = layer if device is None else copy.deepcopy(layer).to(device)
    return refine_prediction(
        image, scores, layer, spacing=spacing, tile_pixels=tile_pixels, probabilities=probabilities
    )
