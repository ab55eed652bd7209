"""The built-in networks, and the wrapper that gives any network one interface."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from crflayers.layers.image_range import IMAGENET_MEAN, IMAGENET_STD

from .weights import downloading, load_weights, read_weights

_CLASSIFIER_KEYS = ("fc.", "classifier.", "head.", "last_linear.", "model.head.")


def _check_stride(output_stride: int) -> None:
    if output_stride not in (8, 16):
        raise ValueError(f"model.output_stride must be 8 or 16, got {output_stride}")


def _in_timm_feature_names(key: str) -> str:
    """timm's feature extractors flatten the top-level sequences: stem.0 becomes stem_0."""
    first, second, *rest = [*key.split("."), ""]
    return "model." + (".".join([f"{first}_{second}", *rest[:-1]]) if second.isdigit() else key)


def deeplabv3plus(
    num_classes: int,
    encoder: str = "resnet101",
    output_stride: int = 16,
    pretrained: str | None = None,
    decoder_channels: int = 256,
) -> nn.Module:
    """DeepLabv3+ of segmentation-models-pytorch. `pretrained` is for the encoder: "imagenet", a file or None."""
    import segmentation_models_pytorch as smp

    _check_stride(output_stride)
    if ":" in encoder or not (encoder.startswith("tu-") or encoder in smp.encoders.get_encoder_names()):
        raise ValueError(f"unknown model.encoder {encoder!r}; try resnet101, mobilenet_v2 or tu-xception65")
    rates = (6, 12, 18) if output_stride == 16 else (12, 24, 36)
    options = {
        "encoder_output_stride": output_stride,
        "decoder_atrous_rates": rates,
        "decoder_channels": decoder_channels,
        "classes": num_classes,
    }
    if pretrained == "imagenet":
        with downloading(f"the ImageNet weights of {encoder}", "model.pretrained=FILE, or null"):
            model = smp.DeepLabV3Plus(encoder, encoder_weights="imagenet", **options)
    else:
        model = smp.DeepLabV3Plus(encoder, encoder_weights=None, **options)
    if pretrained not in (None, "imagenet"):
        state, own = read_weights(str(pretrained)), model.encoder.state_dict()
        if encoder.startswith("tu-"):
            state = {key if key in own else _in_timm_feature_names(key): value for key, value in state.items()}
        load_weights(model.encoder, state, pretrained, _CLASSIFIER_KEYS)
    return model


def deeplabv3(
    num_classes: int, backbone: str = "resnet101", output_stride: int = 8, pretrained: str | None = None
) -> nn.Module:
    """torchvision's DeepLabv3. `pretrained` is "voc" for its published weights, the file that holds them, or None."""
    from torchvision import models

    _check_stride(output_stride)
    if backbone not in ("resnet50", "resnet101"):
        raise ValueError(f"model.backbone must be resnet50 or resnet101, got {backbone!r}")
    model = models.get_model(f"deeplabv3_{backbone}", weights_backbone=None, num_classes=num_classes, aux_loss=False)
    if output_stride == 16:
        resnet = models.get_model(backbone, replace_stride_with_dilation=[False, False, True])
        model.backbone.layer3, model.backbone.layer4 = resnet.layer3, resnet.layer4
        model.classifier = models.segmentation.deeplabv3.DeepLabHead(2048, num_classes, (6, 12, 18))
    if pretrained == "voc":
        with downloading(f"torchvision's deeplabv3_{backbone}", "model.pretrained=FILE"):
            state = models.get_model_weights(f"deeplabv3_{backbone}")["COCO_WITH_VOC_LABELS_V1"].get_state_dict(
                weights_only=True
            )
    elif pretrained is not None:
        state = read_weights(pretrained)
    if pretrained is not None:
        load_weights(model, state, pretrained, ["aux_classifier.", *(["classifier.4."] if num_classes != 21 else [])])
    return model


class Network(nn.Module):
    """uint8 images of any size to logits of that size: standardises, pads to a multiple of the stride, and crops."""

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        model: nn.Module,
        classes: int,
        mean: Sequence[float] = IMAGENET_MEAN,
        std: Sequence[float] = IMAGENET_STD,
        pad_multiple: int = 16,
    ) -> None:
        super().__init__()
        self.model, self.classes, self.pad_multiple = model, classes, pad_multiple
        self.register_buffer("mean", 255 * torch.tensor(mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("std", 255 * torch.tensor(std).view(-1, 1, 1), persistent=False)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        height, width = image.shape[2:]
        x = (image - self.mean) / self.std
        x = pad(
            x if mask is None else x * mask[:, None], (0, -width % self.pad_multiple, 0, -height % self.pad_multiple)
        )
        output = self.model(x)
        logits = (
            output.get("out", output.get("logits"))
            if isinstance(output, Mapping)
            else output[0]
            if isinstance(output, tuple | list)
            else output
        )
        if not isinstance(logits, Tensor) or logits.dim() != 4 or logits.shape[1] != self.classes:
            raise ValueError(
                f"the network must return (B,{self.classes},h,w) logits, got {getattr(logits, 'shape', type(output))}"
            )
        if logits.shape[2:] != x.shape[2:]:
            logits = interpolate(logits, x.shape[2:], mode="bilinear")
        return logits[..., :height, :width]
