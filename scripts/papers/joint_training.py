"""Trains a small DeepLabv3+ and a CRF jointly on real VOC crops, from scratch, and reports what moved."""

import statistics
import tempfile

import torch
from lightning import seed_everything
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from crflayers.io.checkpoints import read_checkpoint
from crflayers.train.commands import compose
from crflayers.train.fit import train
from crflayers.train.module import Segmenter

from ..common import parser, print_table
from ..voc_data import voc_overrides


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=60)
    steps = options.parse_args().steps
    with tempfile.TemporaryDirectory() as folder:
        config = compose(
            [*voc_overrides()[:2], "experiment=smoke", f"trainer.max_steps={steps}", f"output_dir='{folder}'"]
        )
        seed_everything(config["seed"], verbose=False)
        start = dict(Segmenter(config).named_parameters())
        train(config)
        end = read_checkpoint(f"{folder}/checkpoints/last.ckpt")["state_dict"]
        losses = [event.value for event in EventAccumulator(f"{folder}/logs").Reload().Scalars("train/loss")]
    fifth = max(len(losses) // 5, 1)
    print(
        f"mean loss of the first {fifth} steps {statistics.mean(losses[:fifth]):.2f}, "
        f"of the last {statistics.mean(losses[-fifth:]):.2f}"
    )
    rows = []
    for part in ("network", "crf"):
        changes = [
            (end[name] - p).abs().max() for name, p in start.items() if name.startswith(part) and p.requires_grad
        ]
        rows.append(
            [part, f"{sum(bool(c > 0) for c in changes)} of {len(changes)}", f"{torch.stack(changes).max():.3f}"]
        )
    print_table(["", "parameter tensors that moved", "largest change"], rows)


if __name__ == "__main__":
    main()
