import pytest
import timm
import torch
import torchvision

from crflayers.train.assembly import build_network
from crflayers.train.commands import compose
from crflayers.train.inference import averaged_logits, windowed_logits
from crflayers.train.networks import Network
from tests.helpers import close
from tests.train.tiny import TINY, Tiny


def network(*overrides, classes=21):
    return build_network(compose(overrides)["model"], classes).eval()


@pytest.mark.parametrize(
    ("model", "stride"), [("mobilenet", 8), ("resnet101", 16), ("xception65", 8), ("deeplabv3", 16)]
)
@torch.no_grad()
def test_networks_take_any_size(model, stride):
    built, image = (
        network(f"model={model}", f"model.output_stride={stride}", "model.pretrained=null"),
        torch.zeros(1, 3, 33, 45).byte(),
    )
    assert built(image).shape == (1, 21, 33, 45)
    features = (
        built.model.backbone(torch.zeros(1, 3, 32, 32))["out"]
        if model == "deeplabv3"
        else built.model.encoder(torch.zeros(1, 3, 32, 32))[-1]
    )
    assert features.shape[-1] == 32 // stride


@pytest.mark.parametrize("encoder", ["mobilenet_v2", "tu-xception41"])
def test_an_encoder_from_a_classifiers_file(tmp_path, capsys, encoder):
    classifier = timm.create_model(encoder[3:]) if encoder.startswith("tu-") else torchvision.models.mobilenet_v2()
    torch.save(classifier.state_dict(), tmp_path / "w.pth")
    built = network(f"model.encoder={encoder}", f"model.pretrained={tmp_path}/w.pth")
    assert all(
        torch.equal(a, b) for a, b in zip(built.model.encoder.parameters(), classifier.parameters(), strict=False)
    )
    assert "not loaded from" in capsys.readouterr().err


def test_torchvisions_published_weights_from_the_hub(monkeypatch, capsys):
    published = torchvision.models.segmentation.deeplabv3_resnet50(weights_backbone=None, aux_loss=True).eval()
    monkeypatch.setattr(torchvision.models._api, "load_state_dict_from_url", lambda *_, **__: published.state_dict())
    image = torch.randn(1, 3, 32, 32)
    close(network("model=deeplabv3", "model.backbone=resnet50").model(image)["out"], published(image)["out"])
    assert "aux_classifier.0.weight" in capsys.readouterr().err


@pytest.mark.parametrize("overrides", [["model=mobilenet"], ["model=deeplabv3", "model.backbone=resnet50"]])
@pytest.mark.filterwarnings("ignore")
def test_offline_is_a_clear_failure(monkeypatch, tmp_path, overrides):
    def offline(*_, **__):
        raise OSError("no route")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    monkeypatch.setattr("segmentation_models_pytorch.encoders.hf_hub_download", offline)
    with pytest.raises(ConnectionError, match=r"offline, set model\.pretrained"):
        network(*overrides)


def test_keys_that_do_not_match_are_never_dropped_silently(tmp_path, capsys):
    other = Tiny(7)
    torch.save({"state_dict": {f"module.{key}": value for key, value in other.state_dict().items()}}, tmp_path / "w.pt")
    with pytest.raises(ValueError, match=r"2 of another shape \(3\.weight"):
        network(*TINY, f"model.weights={tmp_path}/w.pt", classes=5)
    built = network(*TINY, f"model.weights={tmp_path}/w.pt", "model.ignore_keys=['3.']", classes=5)
    assert torch.equal(built.model[0].weight, other[0].weight)
    assert "3.bias, 3.weight" in capsys.readouterr().err


@torch.no_grad()
def test_windows_flips_and_scales():
    image, pointwise = torch.randint(256, (1, 3, 30, 50), dtype=torch.uint8), Network(torch.nn.Conv2d(3, 4, 1), 4)
    close(windowed_logits(pointwise, image, 16, 0.3), pointwise(image))
    blurring, options = Network(torch.nn.Conv2d(3, 4, 5, padding=2), 4, pad_multiple=1), {"window": None, "overlap": 0}
    expected = (blurring(image).softmax(1) + blurring(image.flip(-1)).flip(-1).softmax(1)) / 2
    close(averaged_logits(blurring, image, options | {"scales": [1], "flip": True}).exp(), expected)
    flat = image[..., :1, :1].expand_as(image)
    close(
        averaged_logits(pointwise, flat, options | {"scales": [0.5, 1.5], "flip": False}),
        pointwise(flat).log_softmax(1),
    )
