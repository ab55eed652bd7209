"""Runs a network and a CRF on whole images: with flips, several scales and sliding windows."""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from tqdm import tqdm

from crflayers import DenseCRF
from crflayers.cli.options import usable_device

from .assembly import Config
from .data.dataset import Item, Segmentation
from .networks import Network


def _starts(size: int, window: int, overlap: float) -> list[int]:
    count = math.ceil(max(size - window, 0) / max(window * (1 - overlap), 1))
    return [round(i * (size - window) / count) for i in range(count + 1)] if count else [0]


def windowed_logits(network: Network, image: Tensor, window: int | None, overlap: float) -> Tensor:
    if window is None:
        return network(image).float()
    total = image.new_zeros(len(image), network.classes, *image.shape[2:], dtype=torch.float32)
    visits = torch.zeros_like(total[:, :1])
    for top, left in itertools.product(*(_starts(size, window, overlap) for size in image.shape[2:])):
        part = (..., slice(top, top + window), slice(left, left + window))
        total[part] += network(image[part])
        visits[part] += 1
    return total / visits


def averaged_logits(network: Network, image: Tensor, options: Config) -> Tensor:
    """The logarithm of the mean probability over scales and flips."""
    size, views = image.shape[2:], list(itertools.product(options["scales"], [False, True][: 1 + options["flip"]]))
    total = None
    for scale, flipped in views:
        view = (
            image
            if scale == 1
            else interpolate(image.float(), [max(1, round(side * scale)) for side in size], mode="bilinear")
        )
        logits = windowed_logits(network, view.flip(-1) if flipped else view, options["window"], options["overlap"])
        if len(views) == 1 and scale == 1:
            return logits
        log_probs = interpolate(logits.flip(-1) if flipped else logits, size, mode="bilinear").log_softmax(1)
        total = log_probs if total is None else torch.logaddexp(total, log_probs)
    assert total is not None
    return total - math.log(len(views))


class Predictor:
    """Iterates over (item, scores by name). An image that cannot be read is named and counted in `failures`."""

    def __init__(self, network: Network | None, crf: DenseCRF | None, data: Segmentation, options: Config) -> None:
        if (
            not options["scales"]
            or min(options["scales"]) <= 0
            or not 0 <= options["overlap"] < 1
            or (options["window"] or 1) < 1
        ):
            raise ValueError("eval.scales and eval.window must be positive, and eval.overlap in [0, 1)")
        if network is None and (options["flip"] or options["window"] or list(options["scales"]) != [1]):
            raise ValueError("eval.flip, eval.scales and eval.window need a network; they cannot act on cached logits")
        automatic = "cuda" if torch.cuda.is_available() else "cpu"
        self.device = usable_device(automatic if options["device"] == "auto" else options["device"])
        self.network, self.crf = (None if part is None else part.to(self.device).eval() for part in (network, crf))
        self.data, self.options, self.failures = data, options, 0

    @torch.no_grad()
    def _scores(self, item: Item) -> dict[str, Tensor]:
        image = item["image"][None].to(self.device)
        network: Any = self.network
        logits = (
            item["logits"][None].to(self.device) if network is None else averaged_logits(network, image, self.options)
        )
        if not logits.amax(1).isfinite().all():
            raise ValueError("the network's logits hold NaN or +inf")
        return {"network": logits[0]} | ({} if self.crf is None else {"crf": self.crf(logits, image)[0]})

    def __iter__(self) -> Iterator[tuple[Item, dict[str, Tensor]]]:
        for index in tqdm(range(len(self.data)), unit="image", leave=False, delay=1, mininterval=1):
            try:
                item = self.data[index]
                scores = self._scores(item)
            except (ValueError, OSError) as error:
                tqdm.write(f"crflayers: {self.data.samples[index].name}: {error}", file=sys.stderr)
                self.failures += 1
                continue
            yield item, scores
