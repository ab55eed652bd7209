"""The Lightning data module."""

import math

from lightning import LightningDataModule
from torch.utils.data import ConcatDataset, DataLoader

from .dataset import Segmentation
from .source import Config


class SegmentationData(LightningDataModule):
    """Trains on crops; validates on whole images, one at a time. An empty `val_split` turns validation off."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.train_set = Segmentation(config, config["train_split"], augment=True)
        self.late_set = Segmentation(config, config["late_split"], augment=True) if config["late_split"] else None
        self.val_set = Segmentation(config, config["val_split"]) if config["val_split"] else None

    def train_set_of(self, epoch: int) -> Segmentation:
        return self.late_set if self.late_set and epoch >= self.config["late_epoch"] else self.train_set

    def train_dataloader(self) -> DataLoader:
        """`batch_size` is the total over all processes, so a recipe means the same on any number of GPUs."""
        total, processes = self.config["batch_size"], self.trainer.world_size if self.trainer else 1
        images = self.train_set_of(self.trainer.current_epoch if self.trainer else 0)
        if total < 1 or total % processes:
            raise ValueError(f"data.batch_size={total} must be a positive multiple of the {processes} process(es)")
        workers = self.config["num_workers"]
        return DataLoader(
            ConcatDataset([images] * math.ceil(total / len(images))),  # a tiny set repeats to fill one batch
            total // processes,
            shuffle=True,
            drop_last=True,
            num_workers=workers,
            persistent_workers=workers > 0,
        )

    def val_dataloader(self) -> DataLoader | list:
        return [] if self.val_set is None else DataLoader(self.val_set, num_workers=self.config["num_workers"])
