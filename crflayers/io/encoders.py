"""A vision model of Hugging Face's, from the hub or a folder, as a map from images to patch features."""

import inspect
import json
import math
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import interpolate

MAX_PATCHES = 4096  # a larger image is reduced first, since a ViT's time grows with their square
_CONVOLUTIONAL_STRIDE = 32


def _transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise ValueError("a model's features need transformers: install the extra crflayers[features]") from None
    return transformers


def _fetched(name: str, load: Any, *arguments: Any, **options: Any) -> Any:
    try:
        return load(str(Path(name).expanduser()) if name[:1] == "~" else name, *arguments, **options)
    except Exception as error:  # each hub client has its own errors
        reason = " ".join(str(error).split())[:160]
        raise ValueError(
            f"{name} is no file, and no model that can be loaded from a folder or the hub: {reason}"
        ) from None


def standardization_of(name: str) -> tuple[list[float], list[float]]:
    """The mean and deviation that the model expects of an image in 0 to 1."""
    path = _fetched(name, _transformers().utils.cached_file, "preprocessor_config.json")
    settings = json.loads(Path(path).read_text())
    if settings.get("do_normalize", True) is False:
        return [0.0], [1.0]
    if "image_mean" not in settings or "image_std" not in settings:
        raise ValueError(f"{name} does not say how its images are standardised; save its features as files")
    return settings["image_mean"], settings["image_std"]


class PatchEncoder(nn.Module):
    """Standardised (B,3,H,W) images to (B,D,h,w) features that cover them. No code of the model's own is run.

    Without `pretrained`, only the model's configuration is read.
    """

    def __init__(self, name: str, pretrained: bool = True) -> None:
        super().__init__()
        library = _transformers()
        config = _fetched(name, library.AutoConfig.from_pretrained, trust_remote_code=False)
        model = (
            _fetched(name, library.AutoModel.from_pretrained, trust_remote_code=False)
            if pretrained
            else library.AutoModel.from_config(config, trust_remote_code=False)
        )
        self.name, self.model = name, getattr(model, "vision_model", model).float()
        arguments, config = inspect.signature(self.model.forward).parameters, getattr(config, "vision_config", config)
        if "pixel_values" not in arguments or bool(getattr(config, "mask_ratio", None)):
            raise ValueError(f"{name} is not a model that gives a feature for every patch of an image")
        self.options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in arguments else {}
        patch = getattr(config, "patch_size", None)
        is_vit = isinstance(patch, int) and not hasattr(config, "hidden_sizes")
        self.stride: int = config.patch_size if is_vit else _CONVOLUTIONAL_STRIDE
        self.width: int = config.hidden_sizes[-1] if hasattr(config, "hidden_sizes") else config.hidden_size

    def forward(self, image: Tensor) -> Tensor:
        cells = [side / self.stride for side in image.shape[2:]]
        grid = [max(round(count * min((MAX_PATCHES / math.prod(cells)) ** 0.5, 1)), 1) for count in cells]
        resized = interpolate(image, [self.stride * count for count in grid], mode="bilinear", antialias=True)
        hidden = self.model(pixel_values=resized, **self.options).last_hidden_state
        if hidden.dim() == 4:
            return hidden
        if hidden.shape[1] < math.prod(grid):
            raise ValueError(f"{self.name} merges its patches; save its features as (D,h,w) files")
        return hidden[:, -math.prod(grid) :].mT.unflatten(2, grid)  # the class token and any registers come first
