"""The Lightning module: a network, a CRF, or both."""

import math
from typing import Any

import torch
from hydra.utils import instantiate
from lightning import LightningModule
from torch import Tensor, nn

from crflayers.io import checkpoints
from crflayers.io.pictures import coloured, sheet
from crflayers.metrics import confusion, mean_iou

from .assembly import Config, build_crf, build_network, crf_arguments
from .data.dataset import Item
from .losses import LOSSES

PICTURES = 4
SKIPPED_OVERFLOWS = 10  # in a row, under float16


class Segmenter(LightningModule):
    def __init__(self, config: Config, *, load_weights: bool = True) -> None:
        super().__init__()
        self.config, self.classes = config, config["data"]["num_classes"]
        self.network = (
            None if config["data"]["logits"] else build_network(config["model"], self.classes, load=load_weights)
        )
        self.crf_arguments = crf_arguments(config["crf"], self.classes)
        self.crf = build_crf(self.crf_arguments)
        if config["loss"] not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}; got {config['loss']!r}")
        if self.network is not None and config["freeze_network"]:
            self.network.requires_grad_(False)
        for module in self._frozen_norms():
            module.requires_grad_(False)
        if not any(p.requires_grad for p in self.parameters()):
            raise ValueError("there is nothing to train: the network is frozen or cached, and so is the CRF")
        self.overflows, self.validated_step = 0, -1

    def _frozen_norms(self) -> list[nn.Module]:
        if self.network is None or not self.config["freeze_batch_norm"]:
            return []
        return [module for module in self.network.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]

    def on_train_batch_start(self, batch: Item, batch_idx: int) -> None:
        for module in [self.network] if self.network and self.config["freeze_network"] else self._frozen_norms():
            module.eval()

    def forward(self, batch: Item, mask: Tensor | None = None) -> dict[str, Tensor]:
        """The scores of "network" and, if there is one, of "crf"."""
        logits = batch["logits"] if self.network is None else self.network(batch["image"], mask)
        return {"network": logits} | (
            {} if self.crf is None else {"crf": self.crf(logits.float(), batch["image"], mask)}
        )

    def training_step(self, batch: Item, batch_idx: int) -> Tensor:
        *_, scores = self(batch, batch["mask"]).values()
        loss = LOSSES[self.config["loss"]](scores, batch["target"])
        finite = self.trainer.strategy.reduce_boolean_decision(bool(loss.isfinite()))
        self.overflows = 0 if finite else self.overflows + 1
        if self.overflows > (SKIPPED_OVERFLOWS if self.trainer.precision == "16-mixed" else 0):
            raise FloatingPointError(
                f"the loss is not finite at step {self.global_step} (images {', '.join(batch['name'][:4])}); "
                "lower optim.network_lr or optim.crf_lr, or raise trainer.precision"
            )
        self.log("train/loss", loss, prog_bar=True, batch_size=len(scores))
        return loss

    def on_validation_epoch_start(self) -> None:
        names = ["network"] + ["crf"] * (self.crf is not None)
        self.counts = {
            name: torch.zeros(self.classes, self.classes, dtype=torch.long, device=self.device) for name in names
        }
        self.images = torch.zeros((), dtype=torch.long, device=self.device)

    def validation_step(self, batch: Item, batch_idx: int) -> None:
        data: Any = self.trainer.val_dataloaders
        # The distributed sampler repeats the first images until every process has equally many.
        if batch_idx * self.trainer.world_size + self.global_rank >= len(data.dataset):
            return
        labels = {name: scores.max(1).indices for name, scores in self(batch).items()}
        for name, predicted in labels.items():
            self.counts[name] += confusion(predicted, batch["target"], self.classes)
        self.images += 1
        board = getattr(self.logger, "experiment", None)
        if batch_idx < PICTURES and self.trainer.is_global_zero and hasattr(board, "add_image"):
            masks = [
                coloured(mask[0].cpu().numpy(), data.dataset.source.palette)
                for mask in (batch["target"], *labels.values())
            ]
            picture = sheet(["image", "truth", *labels], [[batch["image"][0].permute(1, 2, 0).cpu().numpy(), *masks]])
            board.add_image(f"val/{batch['name'][0]}", picture, self.global_step, dataformats="HWC")  # type: ignore[union-attr]

    def on_validation_epoch_end(self) -> None:
        def summed(counts: Tensor) -> Tensor:
            return torch.as_tensor(self.trainer.strategy.reduce(counts, reduce_op="sum"))

        self.validated_step = self.global_step
        scores = {f"val/miou_{name}": mean_iou(summed(counts)) for name, counts in self.counts.items()}
        scores |= {"val/miou": list(scores.values())[-1], "val/images": float(summed(self.images))}
        for name, value in scores.items():
            self.log(name, value, prog_bar=name.startswith("val/miou_"), sync_dist=True, reduce_fx="max")

    def _total_steps(self) -> float:
        """Lightning's estimate assumes that every epoch is as long as the first."""
        trainer: Any = self.trainer
        if trainer.max_steps > 0 or trainer.datamodule.late_set is None:
            return trainer.estimated_stepping_batches
        sizes = (len(trainer.datamodule.train_set_of(epoch)) for epoch in range(trainer.max_epochs))
        return sum(
            math.ceil(size // self.config["data"]["batch_size"] / trainer.accumulate_grad_batches) for size in sizes
        )

    def configure_optimizers(self) -> Any:
        options, groups = self.config["optim"], []
        for name, module, decay in (("network", self.network, options["weight_decay"]), ("crf", self.crf, 0.0)):
            if module is not None and (learned := [p for p in module.parameters() if p.requires_grad]):
                groups.append({"name": name, "params": learned, "lr": options[f"{name}_lr"], "weight_decay": decay})
        optimizer = instantiate(options["optimizer"], _partial_=True)(groups)
        steps = self._total_steps()
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(1 - step / steps, 0) ** options["poly_power"]
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = {"format": checkpoints.FORMAT, "config": self.config, "crf": self.crf_arguments}
