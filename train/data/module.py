"""The Lightning data module."""

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from .dataset import Segmentation
from .source import Config


class SegmentationData(LightningDataModule):
    """Trains on crops; validates on whole images, one at a time. An empty `val_split` turns validation off."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.train_set = Segmentation(config, config["train_split"], augment=True)
        self.val_set = Segmentation(config, config["val_split"]) if config["val_split"] else None

    def train_dataloader(self) -> DataLoader:
        """`batch_size` is the total over all processes, so a recipe means the same on any number of GPUs."""
        total, processes = self.config["batch_size"], self.trainer.world_size if self.trainer else 1
        if total % processes or total > len(self.train_set):
            raise ValueError(
                f"data.batch_size={total} must be a multiple of the {processes} process(es), and at most the "
                f"{len(self.train_set)} training images"
            )
        workers = self.config["num_workers"]
        return DataLoader(
            self.train_set,
            total // processes,
            shuffle=True,
            drop_last=True,
            num_workers=workers,
            persistent_workers=workers > 0,
        )

    def val_dataloader(self) -> DataLoader | list:
        return [] if self.val_set is None else DataLoader(self.val_set, num_workers=self.config["num_workers"])
