"""Pixel-adaptive mask refinement (Araslanov and Roth, 2020), as a rival: repeated means over similar neighbours."""

import itertools

import torch
from torch import Tensor
from torch.nn.functional import pad

DILATIONS, STEPS = (1, 2, 4, 8, 12, 24), 10
_REACH = max(DILATIONS)
_WINDOWS = [(d * y, d * x) for d in DILATIONS for y, x in itertools.product((-1, 0, 1), repeat=2)]
_NEIGHBOURS = [shift for shift in _WINDOWS if any(shift)]


def _shifted(planes: Tensor, shifts: list[tuple[int, int]]) -> list[Tensor]:
    padded, (height, width) = pad(planes, [_REACH] * 4, mode="replicate"), planes.shape[1:]
    return [padded.narrow(1, _REACH + y, height).narrow(2, _REACH + x, width) for y, x in shifts]


def affinities(image: Tensor) -> Tensor:
    """(neighbours,H,W) from (3,H,W): a softmax of the differences in colour, over a tenth of their local deviation."""
    image = image.float()
    windows = _shifted(image, _WINDOWS)
    mean = sum(windows, torch.zeros_like(image)) / len(windows)
    variance = sum(((window - mean).square_() for window in windows), torch.zeros_like(image)) / (len(windows) - 1)
    scale = -1 / (0.1 * variance.sqrt() + 1e-8)
    return torch.stack([(other - image).abs_().mul_(scale).mean(0) for other in _shifted(image, _NEIGHBOURS)]).softmax(
        0
    )


def refined_labels(scores: Tensor, weights: Tensor) -> Tensor:
    """(H,W) from (C,H,W) scores that are not negative. A class that is everywhere below the mean cannot win."""
    labels = (scores - scores.mean(0)).flatten(1).amax(1).ge(0).nonzero()[:, 0]
    planes = scores[labels]
    for _ in range(STEPS):
        neighbours, planes = _shifted(planes, _NEIGHBOURS), torch.zeros_like(planes)
        for neighbour, weight in zip(neighbours, weights, strict=True):
            planes.addcmul_(neighbour, weight)
    return labels[planes.max(0).indices]
