"""Loads samples as tensors, with augmentation for training.

An item has `image` (3,H,W) uint8, `target` (H,W), `mask` (H,W), which is false on padding, `name`,
and `logits` (C,H,W) if they are cached.
"""

from typing import Any

import torch
from torch.utils.data import Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from crflayers.io.arrays import SUFFIXES, read_array
from crflayers.io.folders import files_by_stem
from crflayers.metrics import IGNORE, checked_labels
from crflayers.tools.cases import canvas_of
from crflayers.tools.prediction import Prediction

from .cityscapes import Cityscapes
from .folder import Folder, Scenes
from .source import Config, Source
from .voc import VOC

Item = dict[str, Any]
_SOURCES = {"voc": VOC, "cityscapes": Cityscapes, "folder": Folder, "scenes": Scenes}


def make_source(config: Config) -> Source:
    if config["name"] not in _SOURCES:
        raise ValueError(f"data.name must be one of {', '.join(_SOURCES)}; got {config['name']!r}")
    source = _SOURCES[config["name"]](config)
    if len(source.class_names) != config["num_classes"] or not 2 <= config["num_classes"] <= IGNORE:
        raise ValueError(
            f"data.num_classes is {config['num_classes']}; it must count the data's classes, "
            "background included, from 2 to 255"
        )
    return source


class Augmentation:
    """A random scale, a flip and a crop, which pads where the image is smaller."""

    def __init__(self, crop_size: int, scales: tuple[float, float], flip: bool) -> None:
        self.scales = scales
        crop = v2.RandomCrop(crop_size, pad_if_needed=True, fill={tv_tensors.Mask: IGNORE, "others": 0})
        self.transform = v2.Compose([crop, v2.RandomHorizontalFlip(0.5 if flip else 0)])

    def __call__(self, item: Item) -> Item:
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


class Segmentation(Dataset):
    """`split` may join several with "+", and each may end in a slice, as in "train[:160]"."""

    def __init__(self, config: Config, split: str, *, augment: bool = False, labelled: bool = True) -> None:
        self.source = make_source(config)
        joined = {sample.name: sample for part in str(split).split("+") for sample in self._part(part)}
        self.samples = [sample if labelled else sample._replace(mask=None) for sample in joined.values()]
        if not self.samples:
            raise ValueError(f"the split {split!r} has no images")
        if labelled and (bare := [sample for sample in self.samples if sample.mask is None]):
            raise ValueError(f"{bare[0].image} has no mask; `crflayers predict` takes unlabelled images")
        self.logits = files_by_stem(config["logits"], SUFFIXES) if config["logits"] else None
        self.files = [path for _, *paths in joined.values() for path in paths if path] + list(
            (self.logits or {}).values()
        )
        self.augmentation = Augmentation(config["crop_size"], config["scales"], config["flip"]) if augment else None

    def _part(self, part: str) -> list:
        name, _, bounds = part.partition("[")
        return self.source.samples(name)[
            slice(*(int(bound) if bound else None for bound in (bounds.rstrip("]") or ":").split(":")))
        ]

    def __len__(self) -> int:
        return len(self.samples)

    def _cached_logits(self, name: str, size: tuple[int, ...]) -> torch.Tensor:
        if self.logits is None or name not in self.logits:
            raise FileNotFoundError(f"data.logits has no file named {name}")
        array, extras = read_array(self.logits[name])
        try:
            return Prediction(array, size, num_classes=len(self.source.class_names), canvas=canvas_of(extras)).logits()[
                0
            ]
        except ValueError as error:
            raise ValueError(f"{self.logits[name]}: {error}") from None

    def __getitem__(self, index: int) -> Item:
        sample = self.samples[index]
        image, labels = self.source.load(sample)
        size = image.shape[:2]
        item: Item = {
            "name": sample.name,
            "image": torch.from_numpy(image).permute(2, 0, 1).contiguous(),
            "mask": torch.ones(size, dtype=torch.bool),
        }
        if labels is not None:
            item["target"] = checked_labels(labels, len(self.source.class_names), IGNORE, sample.mask).long()
        if self.logits is not None:
            item["logits"] = self._cached_logits(sample.name, size)
        return item if self.augmentation is None else self.augmentation(item)
