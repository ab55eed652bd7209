"""Segmentation scores from one confusion matrix over all images, as the VOC and Cityscapes servers compute them."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

IGNORE = 255


def confusion(predicted: Tensor, truth: Tensor, classes: int, ignore: int = IGNORE) -> Tensor:
    """(classes, classes) pixel counts, [truth, prediction]."""
    pairs = (truth.long() * classes + predicted).masked_fill(truth == ignore, classes**2)
    return pairs.flatten().bincount(minlength=classes**2 + 1)[: classes**2].view(classes, classes)


def class_iou(counts: Tensor) -> Tensor:
    """In percent; NaN for a class that is neither true nor predicted anywhere."""
    counts = counts.cpu().double()
    return 100 * counts.diagonal() / (counts.sum(0) + counts.sum(1) - counts.diagonal())


def mean_iou(counts: Tensor, among: Tensor | slice = slice(None)) -> float:
    return class_iou(counts)[among].nanmean().item()


def accuracy(counts: Tensor) -> float:
    return (100 * counts.trace() / counts.sum()).item()


def near_boundary(truth: Tensor, width: int) -> Tensor:
    """The pixels of (H,W) labels with another label, or an ignored pixel, at most `width` away along each axis."""
    extremes = torch.stack([truth, -truth.long()]).float()
    for size, padding in (((2 * width + 1, 1), (width, 0)), ((1, 2 * width + 1), (0, width))):
        extremes = max_pool2d(extremes, size, 1, padding)
    return extremes.sum(0) != 0
