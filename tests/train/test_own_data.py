"""Users' own folders, as people really save them."""

import unicodedata
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

from crflayers.io.palettes import read_palette
from tests.train.runs import refused, succeeds
from tests.train.test_data import dataset, names
from tests.train.tiny import TINY

pytestmark = pytest.mark.filterwarnings("ignore")
LABELS = np.array([[0, 0, 1, 1, 2, 255]] * 4, np.uint8)
COLOURS = np.array([[10, 20, 30], [200, 0, 0], [128, 128, 128], *[[255, 255, 255]] * 253], np.uint8)
PALETTE = "data.palette=[[10,20,30],[200,0,0],'#808080']", "data.ignore_index='#ffffff'"
POINTWISE = "model=custom", "model._target_=tests.train.tiny.Pointwise", "crf=none", "data.num_classes=3", "data=folder"


def save(path, content, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path, **options)


def folder_of(root, *masks):
    for index, mask in enumerate(masks):
        save(root / f"images/{index}.png", np.zeros((4, 6, 3), np.uint8))
        save(root / f"masks/{index}.png", mask)
    return root


def targets(root, classes, *overrides, split="all"):
    data = dataset("folder", root, split, f"data.num_classes={classes}", *overrides)
    return [data[index]["target"][0].tolist() for index in range(len(data))]


def with_palette(labels, colours):
    image = Image.fromarray(labels)
    image.putpalette(colours.tobytes())
    return image


@pytest.mark.parametrize(
    ("image", "mask", "options"),
    [
        ("images/{}.jpg", "masks/{}_mask.png", ()),
        ("Images/{}.JPG", "Labels/{}-gt.png", ()),
        ("images/training/{}.jpg", "annotations/training/{}.png", ()),
        ("train/img/{}_sat.png", "train/label/{}_mask.tif", ()),
        ("img_dir/train/city/{}_0000.png", "ann_dir/train/city/{}.png", ()),
        ("images/image_{}.png", "masks/mask_{}.png", ()),
        ("{}.jpg", "{}_mask.png", ()),
        (unicodedata.normalize("NFD", "images/é {}.png"), "masks/é {}.png", ()),
        ("rgb/{}.png", "truth/{}_v2.png", ("data.images=rgb", "data.masks=truth", "data.mask_suffix=_v2")),
    ],
)
def test_each_image_finds_its_own_mask(tmp_path, image, mask, options):
    for label, name in enumerate(["a", "a_1", "a_10"]):
        save(tmp_path / image.format(name), np.full((4, 6, 3), 60 * label, np.uint8))
        save(tmp_path / mask.format(name), np.full((4, 6), label, np.uint8))
    data = dataset("folder", tmp_path, "train" if "train" in image else "all", "data.num_classes=3", *options)
    found = [(round(int(item["image"][0, 0, 0]) / 60), int(item["target"][0, 0])) for item in data]
    assert sorted(found) == [(0, 0), (1, 1), (2, 2)]


@pytest.mark.parametrize("line", ["{} {}", "/{}\t/{}", '"{}","{}"', "{};{}"])
def test_a_lists_second_column_is_the_mask(tmp_path, line):
    folder_of(tmp_path, 0 * LABELS)
    for path, content in {"my photos/0.png": np.ones((4, 6, 3), np.uint8), "drawn by/x y.png": LABELS}.items():
        save(tmp_path / path, content)
    (tmp_path / "train.txt").write_text("image,mask\n" + line.format("my photos/0.png", "drawn by\\x y.png"))
    item = dataset("folder", tmp_path, "train", "data.num_classes=3")[0]
    assert (item["image"].max(), item["target"].tolist()) == (1, LABELS.tolist())


def test_equal_names_in_two_splits_are_two_images(tmp_path):
    for split in ("train", "val"):
        folder_of(tmp_path / split, LABELS)
    assert names(dataset("folder", tmp_path, "train+val", "data.num_classes=3")) == ["train/images/0", "val/images/0"]
    with pytest.raises(FileNotFoundError, match="no val"):  # rather than a fifth of the training images
        dataset("folder", folder_of(tmp_path / "val/alone/train", LABELS).parent, "val", "data.num_classes=3")


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        (LABELS, ()),
        (np.dstack([LABELS] * 3), ()),
        (with_palette(LABELS, COLOURS), ()),
        (np.where(LABELS == 255, 9, LABELS).astype(np.uint8), ("data.ignore_index=9",)),
        (np.where(LABELS == 255, 65535, LABELS.astype(np.uint16)), ("data.ignore_index=65535",)),
        (LABELS + 1, ("data.ignore_index=0",)),
        (
            np.where(LABELS == 255, 7, LABELS * 127).astype(np.uint8),
            ("data.label_values=[0,127,254]", "data.ignore_index=7"),
        ),
        (COLOURS[LABELS], PALETTE),
        (Image.fromarray(COLOURS[LABELS]).quantize(), PALETTE),
        (LABELS, PALETTE),
    ],
    ids=["plain", "grey", "palette", "ignore", "16 bits", "ADE20K", "levels", "colours", "quantised", "for show"],
)
def test_every_form_of_a_mask_gives_the_same_labels(tmp_path, mask, options):
    assert targets(folder_of(tmp_path, mask), 3, *options) == [LABELS[0].tolist()]


def test_255_is_decided_for_the_whole_data_set(tmp_path):
    half, all_three = (
        np.array([[0, 0, 0, 255, 255, 255]] * 4, np.uint8),
        np.minimum(LABELS, 1) | (LABELS == 255) * LABELS,
    )
    assert targets(folder_of(tmp_path / "a", half, 0 * half), 2)[0] == [0, 0, 0, 1, 1, 1]
    assert targets(tmp_path / "a", 2, "data.ignore_index=255")[0] == half[0].tolist()
    # The file that tells is in the other split.
    assert targets(folder_of(tmp_path / "b", half, all_three), 2, split="val") == [half[0].tolist()]
    with pytest.raises(ValueError, match=r"1\.png holds 1 and .*0\.png holds 255.*data\.ignore_index=255"):
        targets(folder_of(tmp_path / "c", half, half // 255), 2)
    red = np.dstack([half, 0 * half, 0 * half])
    assert targets(folder_of(tmp_path / "d", red, 0 * red), 2) == [[0, 0, 0, 1, 1, 1], [0] * 6]


def test_two_plausible_readings_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"data\.first_label"):
        targets(folder_of(tmp_path / "a", LABELS + 1), 4, "data.ignore_index=0")
    assert targets(tmp_path / "a", 4, "data.ignore_index=0", "data.first_label=0") == [[1, 1, 2, 2, 3, 255]]
    renumbered = with_palette(np.minimum(LABELS, 1), COLOURS[[2, 0]])
    with pytest.raises(ValueError, match=r"data\.palette"):
        targets(folder_of(tmp_path / "b", with_palette(LABELS, COLOURS), renumbered), 3)
    assert targets(tmp_path / "b", 3, *PALETTE)[1] == [2, 2, 0, 0, 0, 0]
    save(tmp_path / "a/images/x.png", COLOURS[LABELS])
    for name in ("x_mask", "x_pred"):
        save(tmp_path / f"a/masks/{name}.png", LABELS)
    with pytest.raises(ValueError, match=r"data\.mask_suffix"):
        targets(tmp_path / "a", 3)


@pytest.mark.parametrize(
    "text",
    [
        "10 20 30\tVoid\n200 0 0\tCar2\n",
        "\ufeffname,r,g,b\r\nroad,10,20,30\r\ncar,200,0,0\r\n,,,\r\n",
        "# label:color_rgb:parts:actions\nroad:10,20,30::\ncar:200,0,0::\n",
        "#0A141E\ncar #c80000",
        '[[10, 20, 30], "#c80000"]',
    ],
)
def test_palette_files(tmp_path, text):
    (tmp_path / "palette").write_text(text)
    assert read_palette(str(tmp_path / "palette")) == [0x0A141E, 0xC80000]


def test_a_rotation_that_the_sizes_do_not_reveal_needs_an_answer(tmp_path):
    exif, photo = Image.Exif(), COLOURS[LABELS]
    exif[0x0112] = 3
    save(folder_of(tmp_path, LABELS) / "images/0.png", photo, exif=exif)
    with pytest.raises(ValueError, match=r"data\.exif=apply"):
        targets(tmp_path, 3)
    for mode, expected in (("ignore", photo), ("apply", photo[::-1, ::-1])):
        image = dataset("folder", tmp_path, "all", "data.num_classes=3", f"data.exif={mode}")[0]["image"]
        assert np.array_equal(image.permute(1, 2, 0), expected)


def test_the_scan_names_every_bad_file_before_training(cli, tmp_path):
    root = folder_of(tmp_path / "set", *[LABELS] * 8)
    noise = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    for name in ("images/cut.jpg", "images/short.png"):
        save(root / name, noise)
        save(root / f"masks/{Path(name).stem}.png", np.zeros((64, 64), np.uint8))
        (root / name).write_bytes((root / name).read_bytes()[:-300])
    save(root / "masks/0.png", LABELS + 3)
    save(root / "masks/3.png", LABELS[:2])
    (root / "masks/5.png").unlink()
    (root / "masks/6.png").write_text("not a picture")
    result = cli(
        "train", *TINY, "data=folder", "data.root=set", "data.num_classes=3", "+model.classes=3", "output_dir=run"
    )
    refused(result, "6 of 10 images")
    bad = (
        "images/cut.jpg",
        "images/short.png",
        "masks/0.png holds label 3",
        "masks/3.png is (2, 6)",
        "5.png has no mask",
        "masks/6.png",
    )
    assert [name for name in bad if name not in result[2]] == []
    assert str(root) in result[1] and not Path("run").exists()


@pytest.mark.parametrize(
    ("root", "inside"), [("ds/new_photos", ""), ("new", "images/"), ("new", "a/b/"), ("ds/images/test", "")]
)
def test_predict_takes_every_image_of_the_folder_given(cli, tmp_path, root, inside):
    folder_of(tmp_path / "ds", *[LABELS] * 3)
    classes = np.random.default_rng(0).integers(3, size=(19, 4, 6))
    for index, labels in enumerate(classes):
        save(tmp_path / root / f"{inside}p{index}.png", 255 * np.eye(3, dtype=np.uint8)[labels])
    assert f"in {tmp_path / root}\n" in succeeds(cli("predict", *POINTWISE, f"data.root={root}", "output_dir=out"))
    written = {path.name: np.array(Image.open(path)) for path in Path("out/masks").iterdir()}
    np.testing.assert_equal(written, {f"p{index}.png": labels for index, labels in enumerate(classes)})


def test_a_checkpoint_of_any_data_predicts_a_bare_folder_but_never_over_masks(cli, voc):
    succeeds(
        cli(
            "train", *TINY, "+model.classes=21", "data=voc", f"data.root={voc}", "trainer.max_steps=1", "output_dir=run"
        )
    )
    for name in ("one/a.jpg", "two/a.jpg"):
        save(voc / "new" / name, COLOURS[LABELS])
    given = *TINY[1:3], "+model.classes=21", "checkpoint=run", f"data.root={voc}/new"
    assert "wrote 2 of 2" in succeeds(cli("predict", *given, "output_dir=out"))
    assert Path("out/masks/two/a.png").exists()
    refused(cli("eval", *given), "found no data set")
    folder_of(Path("ds"), LABELS)
    refused(cli("predict", *POINTWISE, "data.root=ds", "output_dir=ds"), "never overwritten")


def test_predictions_are_numbered_like_the_data_sets_masks(cli):
    save("new/a.png", 255 * np.eye(3, dtype=np.uint8)[None])
    succeeds(cli("predict", *POINTWISE, "data.root=new", "data.ignore_index=0", PALETTE[0], "output_dir=out"))
    mask = Image.open("out/masks/a.png")
    assert (np.array(mask).tolist(), np.array(mask.convert("RGB")).tolist()) == ([[1, 2, 3]], [COLOURS[:3].tolist()])


def test_the_network_sees_a_photograph_upright_and_the_mask_turns_with_it(cli):
    for turn in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = turn
        save(f"new/{turn}.jpg", np.zeros((32, 64, 3), np.uint8), exif=exif)
    given = "model=custom", "model._target_=tests.train.tiny.SkyAbove", "crf=none", "data=folder", "data.num_classes=2"
    succeeds(cli("predict", *given, "data.root=new", "output_dir=out"))
    for turn in range(1, 9):
        mask = Image.open(f"out/masks/{turn}.png")
        top, bottom = np.split(np.array(ImageOps.exif_transpose(mask)), 2)
        assert (mask.size, top.min(), bottom.max()) == ((64, 32), 1, 0)


def test_refine_pairs_and_reads_true_masks_as_training_does(cli):
    """One mask has only background and ignored pixels, which its neighbour reveals."""
    for name, truth in {"a": [0, 0, 0, 255, 255, 255], "b": [0, 0, 0, 1, 1, 255]}.items():
        save(f"images/{name}.png", np.zeros((4, 6, 3), np.uint8))
        save(f"truth/{name}_gt.png", np.array([truth] * 4, np.uint8))
        save(f"predicted/{name}_pred.png", np.array([truth] * 4, np.uint8) % 255)
    assert "mIoU 100.00 before" in succeeds(cli("refine", "images", "predicted", "--truth", "truth"))
