"""The VOC images with cached logits, and pydensecrf as the peer on them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from crflayers.io.settings import PRESETS
from crflayers.train.commands import compose
from crflayers.train.data.dataset import Segmentation

from .common import data_folder


def voc_overrides() -> list[str]:
    folder = data_folder("voc")
    return ["data=voc", f"data.root='{folder}'", f"data.logits='{folder / 'logits'}'"]


def voc_images(split: str = "val", limit: int | None = None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Logits (1,21,H,W), the uint8 image (1,3,H,W) and the truth (H,W). A limit spreads over the whole split."""
    data = Segmentation(compose(voc_overrides())["data"], split)
    for index in tqdm(
        np.linspace(0, len(data) - 1, min(limit or len(data), len(data))).round(), leave=False, disable=None
    ):
        item = data[int(index)]
        yield item["logits"][None], item["image"][None], item["target"]


def pydensecrf_call(logits: Tensor, image: Tensor, preset: str, module: Any = None) -> Callable[[], np.ndarray]:
    """A whole call, lattices included. Its inputs are converted here, outside the timing, which favours it."""
    if module is None:
        import pydensecrf.densecrf as module  # type: ignore[no-redef]
    bilateral, spatial = PRESETS[preset]["kernels"]
    classes, height, width = logits.shape[1:]
    unary = (-logits[0].cpu().log_softmax(0)).flatten(1).contiguous().numpy()
    pixels = image[0].cpu().permute(1, 2, 0).contiguous().numpy()

    def call() -> np.ndarray:
        model = module.DenseCRF2D(width, height, classes)
        model.setUnaryEnergy(unary)
        model.addPairwiseGaussian(spatial["sigma"], spatial["weight"])
        model.addPairwiseBilateral(bilateral["sigma_space"], bilateral["sigma_color"], pixels, bilateral["weight"])
        return np.asarray(model.inference(PRESETS[preset]["iterations"]))

    return call


def gains(counts: Tensor, baseline: int = 0) -> list[str]:
    """From (images, methods, 21, 21) confusions: each mIoU, and its paired gain with a 95% bootstrap interval."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.multinomial(torch.ones(2000, len(counts)), len(counts), True, generator=generator)
    uses = torch.cat(
        [torch.ones(1, len(counts)), torch.zeros(draws.shape).scatter_add(1, draws, torch.ones(draws.shape))]
    )
    totals = torch.einsum("di,imst->dmst", uses.double(), counts.double())
    hits = totals.diagonal(dim1=2, dim2=3)
    scores = 100 * (hits / (totals.sum(2) + totals.sum(3) - hits)).nanmean(2)
    gain = scores - scores[:, baseline, None]
    low, high = gain[1:].quantile(torch.tensor([0.025, 0.975]).double(), 0)
    cells = [
        f"{s:.2f}, {g:+.2f} ({a:+.2f} to {b:+.2f})" for s, g, a, b in zip(scores[0], gain[0], low, high, strict=True)
    ]
    return [f"{scores[0, baseline]:.2f}" if index == baseline else cell for index, cell in enumerate(cells)]


def labels_of(scores: Tensor) -> Tensor:
    """(H,W) from (1,C,H,W); `max` is far quicker than `argmax` along a leading axis."""
    return torch.max(scores[0], 0).indices
