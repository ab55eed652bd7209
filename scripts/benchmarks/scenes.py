"""The three kinds of input on which speed is measured: photographs, large scenes and many classes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize, one_hot

from ..voc_data import voc_images
from .coarse import encoder

SCENE = 1024, 2048
SHARPNESS = 40  # of the clusters' logits, in units of the cosine
FITTED_IMAGES, ROUNDS = 64, 20


class Sample(NamedTuple):
    logits: Tensor  # (1,C,H,W)
    image: Tensor  # (1,3,H,W), uint8
    truth: Tensor  # (H,W)
    coarse: Tensor  # the logits at the network's stride


def photographs(count: int) -> Iterator[Sample]:
    """Spread over the VOC val images, after one train image that only warms up."""
    for logits, image, truth in (*voc_images("train", 1), *voc_images(limit=count)):
        yield Sample(logits, image, truth, logits[..., ::16, ::16].contiguous())


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Four rows of seven, each cut to the same size."""
    cut = [part[..., : SCENE[0] // 4, :300] for part in parts]
    return torch.cat([torch.cat(cut[row : row + 7], -1) for row in range(0, 28, 7)], -2)[..., : SCENE[1]].contiguous()


def mosaics(count: int) -> Iterator[Sample]:
    """Scenes of 28 VOC val images each, with their logits, and one more that only warms up."""
    large = [one for one in voc_images() if one[2].shape[0] >= SCENE[0] // 4 and one[2].shape[1] >= 300]
    for index in range(count + 1):
        logits, image, truth = map(_joined, zip(*large[index :: len(large) // 28][:28], strict=True))
        yield Sample(logits, image, truth, logits[..., ::16, ::16].contiguous())


def _centres(patches: Tensor, classes: int) -> Tensor:
    """Spherical k-means of unit rows."""
    centres = patches[torch.randperm(len(patches), generator=torch.Generator().manual_seed(0))[:classes]]
    for _ in range(ROUNDS):
        members = one_hot((patches @ centres.T).argmax(1), classes).float()
        centres = normalize(members.T @ patches + 1e-6 * centres)
    return centres


@torch.no_grad()
def clusters(count: int, classes: int, cache: Path | None = None) -> Iterator[Sample]:
    """The photographs, whose classes are clusters of DINOv2's patch features. Those are fitted on other images too."""
    encode = encoder(cache)
    patches = [normalize(encode(image))[0].flatten(1).T for _, image, _ in voc_images(limit=FITTED_IMAGES)]
    centres = _centres(torch.cat(patches), classes)
    for _, image, truth, _ in photographs(count):
        coarse = SHARPNESS * torch.einsum("kd,bdhw->bkhw", centres, normalize(encode(image))).contiguous()
        logits = interpolate(coarse, truth.shape, mode="bilinear")
        yield Sample(logits, image, logits[0].max(0).indices, coarse)
