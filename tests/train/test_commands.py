import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from crflayers import DenseCRF
from crflayers.metrics import near_boundary
from crflayers.train.commands import compose
from crflayers.train.losses import LOSSES
from crflayers.train.module import Segmenter
from tests.cli.test_commands import one_line_error
from tests.helpers import close, python
from tests.train.tiny import TINY

pytestmark = pytest.mark.filterwarnings("ignore")
LAST = "run/checkpoints/last.ckpt"


def checkpoint(path=LAST):
    return torch.load(path, weights_only=True)


def scores(folder):
    return json.loads(Path(folder, "scores.json").read_text())


def logged(folder):
    return EventAccumulator(str(Path(folder, "logs"))).Reload()


def succeeds(result):
    assert result[0] == 0, result
    return result[1]


def test_smoke_training_then_eval_predict_and_the_plain_layer(cli, voc):
    assert "val/miou_crf" in succeeds(
        cli(
            "train",
            "experiment=smoke",
            "data=voc",
            f"data.root={voc}",
            "data.crop_size=33",
            "data.batch_size=5",
            "trainer.max_steps=2",
            "output_dir=run",
        )
    )
    assert checkpoint()["crflayers"]["format"] == 1
    assert {"train/loss", "val/miou"} <= set(logged("run").Tags()["scalars"])
    assert logged("run").Tags()["images"] == ["val/i4", "val/i5"]
    crf = DenseCRF.from_checkpoint(LAST)
    assert torch.equal(crf.compatibility.affinity, checkpoint()["state_dict"]["crf.compatibility.affinity"])
    assert not torch.equal(crf.compatibility.affinity, torch.eye(21))

    assert "px of a boundary" in succeeds(cli("eval", f"checkpoint={LAST}", "output_dir=direct"))
    succeeds(cli("predict", f"checkpoint={LAST}", "predict.logits=true", "output_dir=cache"))
    succeeds(cli("eval", f"checkpoint={LAST}", "data.logits=cache/logits", "output_dir=cached"))
    assert scores("cached")["crf"]["accuracy"] == pytest.approx(scores("direct")["crf"]["accuracy"], abs=1)
    succeeds(
        cli(
            "predict",
            f"checkpoint={LAST}",
            "experiment=test_set",
            "eval.scales=[0.75,1]",
            "eval.window=32",
            "output_dir=out",
        )
    )
    mask = Image.open("out/results/VOC2012/Segmentation/comp6_test_cls/i9.png")
    assert (mask.mode, mask.size, mask.getpalette()[3:6]) == ("P", (60, 45), [128, 0, 0])


def test_the_cityscapes_score_equals_the_official_scripts(cli, cityscapes, monkeypatch):
    given = *TINY, "+model.classes=19", "data=cityscapes", f"data.root={cityscapes}"
    succeeds(cli("train", *given, "trainer.max_steps=12", "optim.network_lr=0.3", "output_dir=run"))
    for command in ("eval", "predict"):
        succeeds(cli(command, *given, f"checkpoint={LAST}", "output_dir=out"))
    for name, value in {
        "quiet": True,
        "evalInstLevelScore": False,
        "JSONOutput": False,
        "exportFile": "out/official.json",
    }.items():
        monkeypatch.setattr(official.args, name, value)
    monkeypatch.setattr(np, "in1d", np.isin, raising=False)
    files = (sorted(map(str, paths)) for paths in (Path("out/masks").iterdir(), cityscapes.glob("gtFine/val/*/*")))
    expected = official.evaluateImgLists(*files, official.args)
    assert scores("out")["crf"]["miou"] == pytest.approx(100 * expected["averageScoreClasses"], abs=1e-9)
    assert scores("out")["crf"]["miou"] > 1


def test_two_processes_count_each_image_once(cli, tmp_path):
    given = *TINY, "data.val_count=5", "trainer.limit_val_batches=1.0"
    result = python("-m", "crflayers", "train", *given, "trainer=ddp_cpu", f"output_dir={tmp_path}/run")
    assert result.returncode == 0, result.stderr
    succeeds(cli("eval", *given, f"checkpoint={LAST}", "output_dir=one"))
    assert logged("run").Scalars("val/images")[-1].value == 5
    assert logged("run").Scalars("val/miou")[-1].value == pytest.approx(scores("one")["crf"]["miou"], abs=1e-4)


def test_a_killed_run_resumes_with_optimiser_and_schedule(cli, tmp_path):
    # One image without augmentation, so that the order of the data cannot differ.
    same_data = (
        "data.train_count=1",
        "data.batch_size=1",
        "data.size=40",
        "data.scales=[1,1]",
        "data.flip=false",
        "data.val_split=null",
    )
    given = *TINY, *same_data, "checkpoint_every=2"
    assert python("-m", "crflayers", "train", *given, f"output_dir={tmp_path}/run", DIE_AT_CALL="6").returncode == -9
    assert checkpoint()["global_step"] == 4
    for folder in ("run", "unbroken"):
        succeeds(cli("train", *given, f"output_dir={folder}"))
    resumed, unbroken = checkpoint(), checkpoint("unbroken/checkpoints/last.ckpt")
    assert resumed["global_step"] == 8
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"])


def test_the_recipes_in_order(cli):
    given = *TINY[1:], "data.batch_size=2", "data.val_count=2", "data.train_count=8", "trainer.max_steps=4"
    succeeds(cli("train", *given, "experiment=network", "output_dir=run"))
    trained, start = checkpoint()["state_dict"], f"checkpoint={LAST}"
    succeeds(cli("eval", "-m", *given, "experiment=potts", start, "crf=mf,efw3", "output_dir=sweep"))
    assert scores("sweep/0")["network"] == scores("sweep/1")["network"]
    assert scores("sweep/0")["crf"] != scores("sweep/1")["crf"]
    succeeds(cli("train", *given, "experiment=crf_only", start, "output_dir=alone"))
    succeeds(
        cli(
            "train",
            *given,
            "experiment=joint",
            start,
            "freeze_batch_norm=true",
            "trainer.precision=bf16-mixed",
            "output_dir=joint",
        )
    )
    alone, joint = (checkpoint(f"{folder}/checkpoints/last.ckpt") for folder in ("alone", "joint"))
    assert [key for key in trained if not torch.equal(trained[key], alone["state_dict"][key])] == []
    assert {key.split(".")[2] for key in trained if not torch.equal(trained[key], joint["state_dict"][key])} == {
        "0",
        "3",
    }
    groups = [(g["initial_lr"], g["weight_decay"], g["momentum"]) for g in joint["optimizer_states"][0]["param_groups"]]
    assert groups == [(1e-4, 4e-5, 0.9), (0.01, 0, 0.9)]
    assert alone["state_dict"]["crf.kernels.0.weight"].std() > 0
    assert joint["state_dict"]["crf.kernels.0.weight"] != 4


def test_the_training_split_can_change_late_in_one_schedule(cli):
    splits = "data.train_count=12", "data.val_count=4", "data.late_split=val", "data.late_epoch=2"
    succeeds(cli("train", *TINY, *splits, "trainer.max_steps=-1", "trainer.max_epochs=4", "output_dir=run"))
    rates = [event.value for event in logged("run").Scalars("lr-SGD/network")]
    close(rates, [0.007 * (1 - step / 8) ** 0.9 for step in range(3 + 3 + 1 + 1)], 1e-7)


@pytest.mark.parametrize("crf", ["mf", "efw7", "efw3", "l2fw", "pgd", "pgm", "admm", "fw"])
@pytest.mark.parametrize(("data", "epochs", "crop"), [("voc", 20, 513), ("cityscapes", 100, 769)])
def test_the_joint_recipe_is_the_papers(crf, data, epochs, crop):
    config = compose([*TINY[1:3], "experiment=joint", f"data={data}", f"crf={crf}"])
    layer = Segmenter(config).crf
    assert (config["trainer"]["max_epochs"], config["data"]["crop_size"], layer.iterations, layer.skip) == (
        epochs,
        crop,
        5,
        crf != "mf",
    )
    assert 0 < (layer.compatibility.affinity - torch.eye(layer.num_classes)).abs().max() < 0.1


@pytest.mark.parametrize("loss", LOSSES.values())
def test_losses_ignore_padding(loss):
    logits, target = torch.randn(1, 3, 4, 6), torch.randint(3, (1, 4, 6))
    close(loss(logits, target.where(torch.arange(6) < 4, 255)), loss(logits[..., :4], target[..., :4]))
    assert loss(logits, torch.full_like(target, 255)) == 0
    assert loss(50 * torch.eye(3)[target].movedim(-1, 1), target) < 1e-6 < loss(logits, target)


def test_mistakes_get_one_line(cli, voc):
    def last_line(*arguments):
        status, _, errors = cli(*arguments)
        assert "Traceback" not in errors
        return status, "", errors.strip().splitlines()[-1]

    one_line_error(cli("train", "data=vocc"), "vocc")
    one_line_error(cli("train", "data.rot=1"), "data.rot")
    one_line_error(cli("train", "data=voc"), "data.root=PATH")
    one_line_error(cli("train", "data=folder"), "num_classes")
    one_line_error(cli("train", *TINY, "crf.solver=dc_ev"), "dc_ev")
    one_line_error(cli("eval", "data=voc", f"data.root={voc}"), "no trained network")
    one_line_error(last_line("train", *TINY, "optim.network_lr=1e30"), "loss is not finite")
    (voc / "JPEGImages/i1.jpg").write_bytes(b"")
    one_line_error(
        last_line("train", *TINY, "+model.classes=21", "data=voc", f"data.root={voc}", "data.num_workers=1"), "i1.jpg"
    )


def test_a_checkpoint_cannot_name_code_to_run(cli):
    config = compose(TINY) | {"model": {"_target_": "os.mkdir", "path": "code ran"}}
    torch.save({"state_dict": {}, "crflayers": {"format": 1, "config": config, "crf": None}}, "evil.ckpt")
    one_line_error(cli("eval", "checkpoint=evil.ckpt"), "never run")
    assert not os.path.exists("code ran")


def test_eval_names_a_broken_image_and_scores_the_rest(cli, voc):
    (voc / "JPEGImages/i5.jpg").write_bytes(b"")
    status, _, errors = cli("eval", *TINY, "+model.classes=21", "data=voc", f"data.root={voc}", "output_dir=out")
    assert (status, scores("out")["images"], scores("out")["failed"]) == (1, 2, 1)
    assert "i5.jpg" in errors


def test_the_boundary_band():
    assert near_boundary(torch.tensor([[0] * 5 + [1] * 5]), 2).int().tolist() == [[0, 0, 0, 1, 1, 1, 1, 0, 0, 0]]


def test_the_cached_voc_logits_score_as_published(cli, data_folder):
    voc = data_folder / "voc"
    succeeds(
        cli(
            "eval",
            "data=voc",
            f"data.root={voc}",
            f"data.logits={voc}/logits",
            "crf=none",
            "eval.boundary_width=1",
            "output_dir=out",
        )
    )
    assert scores("out")["network"]["miou"] == pytest.approx(67.31, abs=0.005)
