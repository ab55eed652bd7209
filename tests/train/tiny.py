"""A user's own network, and a config that trains it in seconds."""

import os
import signal

import torch
from torch import nn

TINY = [
    "experiment=smoke",
    "model=custom",
    "model._target_=tests.train.tiny.Tiny",
    "data.crop_size=40",
    "trainer.enable_progress_bar=false",
]


class Tiny(nn.Sequential):
    def __init__(self, classes=5):
        super().__init__(nn.Conv2d(3, 8, 4, 4), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, classes, 1))
        self.calls = 0

    def forward(self, image):
        self.calls += torch.is_grad_enabled()
        if str(self.calls) == os.environ.get("DIE_AT_CALL"):
            os.kill(os.getpid(), signal.SIGKILL)
        return {"out": super().forward(image)}
