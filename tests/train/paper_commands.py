"""Runs the commands that docs/training.md gives for the Frank-Wolfe paper's tables: as written, in order, in a shell.

Overrides added at the end of each make it a toy: generated data, two CPU processes, two steps.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import ROOT
from tests.train import toy_data

PAGE, HEADING = ROOT / "docs" / "training.md", "## The Frank-Wolfe paper's tables"
TOY = "data.crop_size=33 data.batch_size=4 data.num_workers=0 trainer.max_steps=2 trainer.enable_progress_bar=false"


def commands() -> list[str]:
    section = PAGE.read_text().partition(HEADING)[2].partition("\n## ")[0]
    return re.findall(r"^    (crflayers .*)", section, re.MULTILINE)


def write_data(folder: Path, data: str) -> dict[str, str]:
    """Returns the variables that the page asks the reader to set."""
    toy_data.write_coco(folder / "toy_coco")
    {"voc": toy_data.write_voc, "cityscapes": toy_data.write_cityscapes}[data](folder / "toy")
    return {"COCO": "data=coco data.root=toy_coco", "DATA": f"data={data} data.root=toy"}


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--data", choices=("voc", "cityscapes"), default="voc")
    options.add_argument("--model", default="small", help="of the first command; the others get it from checkpoints")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lines = ["set -ex", f'crflayers() {{ "{sys.executable}" -m crflayers "$@"; }}']
        lines += [f'{name}="{value}"' for name, value in write_data(Path(folder), args.data).items()]
        for command in commands():
            model = "" if "checkpoint=" in command else f"model={args.model} model.pretrained=null"
            lines.append(f"{command} trainer=ddp_cpu {TOY} {model}")
        status = subprocess.run(["bash", "-c", "\n".join(lines)], cwd=folder, check=False).returncode
        masks = len(list(Path(folder, "submission").rglob("*.png")))
    print(
        f"{len(commands())} commands ended with status {status}, and predicted {masks} of {toy_data.IMAGES} test images"
    )
    return status or int(masks != toy_data.IMAGES)


if __name__ == "__main__":
    sys.exit(main())
