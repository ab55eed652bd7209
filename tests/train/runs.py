"""Looks at what the commands left behind."""

import json
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

LAST = "run/checkpoints/last.ckpt"


def checkpoint(path=LAST):
    return torch.load(path if str(path).endswith(".ckpt") else f"{path}/checkpoints/last.ckpt", weights_only=True)


def same_weights(first, second):
    torch.testing.assert_close(checkpoint(first)["state_dict"], checkpoint(second)["state_dict"], rtol=0, atol=0)


def scores(folder):
    return json.loads(Path(folder, "scores.json").read_text())


def logged(folder):
    return EventAccumulator(str(Path(folder, "logs"))).Reload()


def succeeds(result):
    assert result[0] == 0, result
    return result[1]


def refused(result, *words):
    """Lightning may have spoken first; the last line names the cause."""
    status, _, errors = result
    assert status == 1 and "Traceback" not in errors, result
    assert [word for word in words if word not in errors.strip().splitlines()[-1]] == [], errors
