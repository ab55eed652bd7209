"""Learns a CRF on the cached logits of the VOC train images, and scores it on the val images.

Other arguments are Hydra overrides. To choose settings without seeing the val images, give
`'data.train_split="train[:108]"' 'data.val_split="train[108:]"'`.
"""

import json
import tempfile
from pathlib import Path

from crflayers.train.commands import compose
from crflayers.train.evaluate import evaluate
from crflayers.train.fit import train

from ..common import parser, print_table
from ..voc_data import voc_overrides

# The best of about twenty starts on the train images. Objects gain from a larger weight than the background's.
START = [f"crf.kernels.bilateral={{sigma_space: 80, sigma_color: 4, weight: {[3.5] + [5.0] * 20}}}"]


def learn(solver: str, overrides: list[str]) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        given = [
            *voc_overrides(),
            "experiment=crf_only",
            f"crf={solver}",
            *START,
            "data.num_workers=0",
            f"output_dir='{folder}'",
            *overrides,
        ]
        config = compose(given)
        train(config | {"data": config["data"] | {"val_split": None}})
        evaluate(config | {"checkpoint": f"{folder}/checkpoints/last.ckpt"}, {})
        report = json.loads(Path(folder, "scores.json").read_text())
    return [solver, *(report[name][key] for key in ("miou", "boundary_accuracy") for name in ("network", "crf"))]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--solvers", default="l2fw,mf,efw,prox_adam")
    args, overrides = options.parse_known_args()
    rows = [learn(solver, overrides) for solver in args.solvers.split(",")]
    print_table(["solver", "network mIoU", "learned", "network, accuracy near boundaries", "learned"], rows)
