"""Generated scenes, which need no files."""

import zlib
from pathlib import Path

import numpy as np

from crflayers.demo.scenes import CLASSES, make_scene

from .layout import NoDataSet
from .source import Config, Sample, Source


class Scenes(Source):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.class_names = list(CLASSES)

    def find_root(self, *, climb: bool) -> None:
        if self.config["root"]:
            raise NoDataSet(
                "data=scenes is generated and has no data.root; choose data=folder, voc, cityscapes or coco"
            )

    def samples(self, split: str) -> list[Sample]:
        count = self.config["train_count" if split == "train" else "val_count"]
        return [Sample(name, Path(name), Path(name)) for name in (f"{split}_{index:05}" for index in range(count))]

    def load(self, sample: Sample, *, labelled: bool) -> tuple[np.ndarray, np.ndarray | None]:
        if sample.mask is None:  # a photograph to predict
            return super().load(sample, labelled=labelled)
        return make_scene(zlib.crc32(sample.name.encode()), self.config["size"])

    def check(self, sample: Sample) -> np.ndarray:
        return make_scene(zlib.crc32(sample.name.encode()), self.config["size"])[1]

    def pending_turn(self, sample: Sample) -> int:
        return super().pending_turn(sample) if sample.mask is None else 1
