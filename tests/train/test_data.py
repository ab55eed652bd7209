import shutil

import numpy as np
import pytest
import torch
from cityscapesscripts.helpers.labels import labels as official_labels
from PIL import Image
from scipy.io import savemat

from crflayers.io.images import read_mask, voc_palette
from crflayers.train.commands import compose
from crflayers.train.data import cityscapes as city
from crflayers.train.data.dataset import Augmentation, Segmentation


def dataset(name, root, split, *overrides, **options):
    return Segmentation(compose([f"data={name}", f"data.root={root}", *overrides])["data"], split, **options)


def names(data):
    return [sample.name for sample in data.samples]


@pytest.mark.parametrize("offset", [".", "..", "../..", "JPEGImages", "ImageSets/Segmentation"])
def test_a_root_too_high_or_too_low_is_found(voc, offset):
    assert names(dataset("voc", voc / offset, "train[:2]+val")) == ["i0", "i1", "i4", "i5", "i6"]


def test_a_wrong_root_shows_the_expected_tree(tmp_path):
    with pytest.raises(FileNotFoundError, match="leftImg8bit/SPLIT"):
        dataset("cityscapes", tmp_path, "val")


@pytest.mark.parametrize("source", ["SegmentationClassAug", "SBD"])
def test_trainaug_adds_the_extra_masks_but_no_val_image(voc, source):
    folder = voc / source if source != "SBD" else voc.parent / "benchmark_RELEASE/dataset/cls"
    with pytest.raises(FileNotFoundError, match="SegmentationClassAug"):
        dataset("voc", voc, "trainaug")
    folder.mkdir(parents=True)
    labels = np.full((45, 60), 17, np.uint8)
    for name in ("i4", "i7", "i8"):
        savemat(folder / f"{name}.mat", {"GTcls": {"Segmentation": labels}}) if source == "SBD" else Image.fromarray(
            labels
        ).save(folder / f"{name}.png")
    data = dataset("voc", voc, "trainaug")
    assert names(data) == ["i0", "i1", "i2", "i3", "i7", "i8"]
    assert np.array_equal(data[5]["target"], labels)


def test_colour_masks_are_converted_and_bad_ones_named(voc):
    path = voc / "SegmentationClass/i0.png"
    labels = read_mask(path)
    labels[0] = 255
    Image.fromarray(voc_palette()[labels]).save(path)
    assert np.array_equal(dataset("voc", voc, "train")[0]["target"], labels)
    for bad, message in (
        (np.full((45, 60, 3), (1, 2, 3)), "#010203"),
        (np.full((45, 60), 40), "label 40"),
        (np.zeros((5, 5)), r"\(5, 5\)"),
    ):
        Image.fromarray(bad.astype(np.uint8)).save(path)
        with pytest.raises(ValueError, match=rf"i0\.png.*{message}"):
            dataset("voc", voc, "train")[0]


def test_cityscapes_labels_are_the_official_ones(cityscapes):
    known = [label for label in official_labels if label.id >= 0]
    assert city.TRAIN_IDS[: len(known)].tolist() == [label.trainId for label in known]
    data = dataset("cityscapes", cityscapes, "train+train_extra")
    evaluated = [label for label in known if not label.ignoreInEval]
    assert list(zip(data.source.class_names, map(tuple, data.source.palette), strict=False)) == [
        (label.name, label.color) for label in evaluated
    ]
    for item in (data[0], data[7]):  # labelTrainIds, and the coarse labelIds
        assert np.array_equal(item["target"], city.TRAIN_IDS[item["image"][0] // 7])
    with pytest.raises(ValueError, match="predict"):
        dataset("cityscapes", cityscapes, "test")


def test_plain_folders(voc, tmp_path):
    for name, source in (("images", "JPEGImages"), ("masks", "SegmentationClass")):
        shutil.copytree(voc / source, tmp_path / "set" / name, ignore=shutil.ignore_patterns("i[789]*"))
        shutil.copytree(voc / source, tmp_path / "other" / "val" / name, ignore=shutil.ignore_patterns("i[2-9]*"))

    def split(root, name):
        return names(dataset("folder", tmp_path / root, name, "data.num_classes=5"))

    assert (split("set", "val"), split("set", "train"), split("other", "val")) == (
        ["i0", "i5"],
        ["i1", "i2", "i3", "i4", "i6"],
        ["i0", "i1"],
    )
    (tmp_path / "set/val.txt").write_text("images/i3.jpg masks/i3.png\ni2 i2\n")
    assert split("set", "val") == ["i3", "i2"]


def test_augmentation_keeps_everything_aligned_and_marks_the_padding():
    target = torch.randint(1, 4, (5, 6)).repeat_interleave(10, 0).repeat_interleave(10, 1)
    item = {
        "image": (60 * target).byte().expand(3, 50, 60),
        "target": target,
        "mask": target > 0,
        "logits": target[None].float(),
    }
    crops = [Augmentation(64, (0.5, 2), True)(item) for _ in range(30)]
    for crop in crops:
        real = crop["mask"]
        assert crop["image"].shape == (3, 64, 64)
        assert torch.equal(real, crop["target"] != 255)
        assert ((crop["image"][0] / 60).round() == crop["target"])[real].float().mean() > 0.8
        assert (crop["image"][0] / 60 - crop["logits"][0]).abs().max() < 0.05
    shares = [crop["mask"].float().mean() for crop in crops]
    assert min(shares) < 0.4 < max(shares) == 1
