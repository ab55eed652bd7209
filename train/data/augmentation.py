"""Random changes to a training item."""

from collections.abc import Sequence
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from crflayers.metrics import IGNORE

Item = dict[str, Any]


class Augmentation:
    """Colour jitter, a random scale, a flip and a crop, which pads where the image is smaller.

    `jitter` is the strength for brightness, contrast and saturation, or one for each of them and for hue.
    """

    def __init__(
        self, crop_size: int | None, scales: Sequence[float], flip: bool, jitter: float | Sequence[float] = 0
    ) -> None:
        self.scales = scales
        self.jitter = v2.ColorJitter(*(jitter if isinstance(jitter, Sequence) else [jitter] * 3)) if jitter else None
        fill = {tv_tensors.Mask: IGNORE, "others": 0}
        crops = [] if crop_size is None else [v2.RandomCrop(crop_size, pad_if_needed=True, fill=fill)]
        self.transform = v2.Compose([*crops, v2.RandomHorizontalFlip(0.5 if flip else 0)])

    def __call__(self, item: Item) -> Item:
        if self.jitter is not None:
            item = item | {"image": self.jitter(item["image"])}
        planes: Item = {key: tv_tensors.Image(item[key]) for key in ("image", "logits") if key in item}
        planes |= {key: tv_tensors.Mask(item[key].byte()) for key in ("target", "mask")}
        scale = torch.empty(()).uniform_(*self.scales).item()
        size = [max(1, round(side * scale)) for side in item["target"].shape]
        for key, plane in planes.items():
            # Plain "nearest", which Resize uses on masks, would shift them by half a pixel against the image.
            mode = (
                v2.InterpolationMode.NEAREST_EXACT
                if isinstance(plane, tv_tensors.Mask)
                else v2.InterpolationMode.BILINEAR
            )
            resized = v2.functional.resize_image(
                plane.as_subclass(torch.Tensor).view(-1, *plane.shape[-2:]), size, mode
            )
            planes[key] = tv_tensors.wrap(resized.view(*plane.shape[:-2], *size), like=plane)
        planes = self.transform(planes)
        planes = {key: plane.as_subclass(torch.Tensor) for key, plane in planes.items()}
        return item | planes | {"target": planes["target"].long(), "mask": planes["mask"] == 1}
