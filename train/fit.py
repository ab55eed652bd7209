"""`crflayers train`."""

import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import OmegaConf

from crflayers.io.checkpoints import read_checkpoint
from crflayers.io.files import atomic_path, refuse_overwrite, write_text

from .assembly import Config
from .data.module import SegmentationData
from .module import Segmenter
from .weights import load_parts, load_weights


class _Checkpoints(TorchCheckpointIO):
    """A run that is killed while it saves keeps its previous checkpoint, and loading never runs a file's code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def _resume_from(config: Config, last: Path) -> Path | None:
    if not config["resume"]:
        return last if last.exists() else None
    path = Path(config["resume"]).expanduser()
    return path / "checkpoints" / "last.ckpt" if path.is_dir() else path


def _trainer(config: Config, output: Path) -> Trainer:
    folder, options = output / "checkpoints", dict(config["trainer"])
    if options["max_steps"] > 0:
        options["max_epochs"] = -1
    options["reload_dataloaders_every_n_epochs"] = int(bool(config["data"]["late_split"]))
    saving: Config = {"dirpath": folder, "enable_version_counter": False}
    callbacks = [
        ModelCheckpoint(filename="last", every_n_train_steps=config["checkpoint_every"], **saving),
        LearningRateMonitor("step"),
        *(
            [ModelCheckpoint(filename="best", monitor="val/miou", mode="max", save_on_train_epoch_end=False, **saving)]
            if config["data"]["val_split"]
            else []
        ),
        *([TQDMProgressBar()] if options.get("enable_progress_bar", True) else []),
    ]
    try:
        logger = TensorBoardLogger(output, name="", version="logs", default_hp_metric=False)
        return Trainer(**options, logger=logger, callbacks=callbacks, plugins=[_Checkpoints()], default_root_dir=output)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"bad trainer option: {error}") from error


def train(config: Config) -> int:
    for noise in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "Total length of `list`",
        "module\\(s\\) in eval mode",
    ):
        warnings.filterwarnings("ignore", f".*{noise}")
    output = Path(config["output_dir"]).expanduser()
    last = output / "checkpoints" / "last.ckpt"
    resume, start = _resume_from(config, last), config["checkpoint"]
    refuse_overwrite([last, last.with_name("best.ckpt")], filter(None, [start, config["model"].get("weights")]))
    seed_everything(config["seed"], workers=True, verbose=False)
    data = SegmentationData(config["data"])
    model = Segmenter(config, load_weights=not (resume or start))
    if resume:
        load_weights(model, read_checkpoint(resume)["state_dict"], resume)
    elif start:
        load_parts(model.network, model.crf, read_checkpoint(start)["state_dict"], start)
    trainer = _trainer(config, output)
    if trainer.is_global_zero:
        write_text(output / "config.yaml", OmegaConf.to_yaml(config))
    trainer.fit(model, datamodule=data, ckpt_path=resume)
    if data.val_set is not None and model.validated_step != trainer.global_step:
        trainer.validate(model, datamodule=data, verbose=False)
    trainer.save_checkpoint(last, weights_only=False)
    if trainer.is_global_zero:
        scores = [
            f"{key} {value:.2f}"
            for key, value in trainer.callback_metrics.items()
            if key.startswith(("val/miou_", "val/images"))
        ]
        print(", ".join([f"{trainer.global_step} steps", *scores, f"checkpoint {last}"]))
    return 0
