"""Draws the README's picture: scikit-image's astronaut, the published VOC network's mask, and the default layer's."""

import runpy
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

from crflayers import DenseCRF
from crflayers.io.pictures import sheet

from ..common import data_folder, parser

SIDE, SHOWN = 513, 300  # the network's logits lie on every 16th pixel, from corner to corner


def cut_out(photograph: np.ndarray, labels: torch.Tensor) -> np.ndarray:
    return np.where(labels[0, ..., None].numpy() > 0, photograph, np.array([0, 130, 140], np.uint8))


@torch.no_grad()
def main(output: Path) -> None:
    network = runpy.run_path(str(data_folder("networks") / "published_networks.py"))["DeepLab"]("voc").eval()
    photograph = np.array(Image.fromarray(data.astronaut()).resize((SIDE, SIDE)))
    image = torch.from_numpy(photograph).permute(2, 0, 1)[None]
    logits = network(image / 127.5 - 1)
    masks = (DenseCRF(21, iterations=n, upsample="bilinear_aligned").predict(logits, image) for n in (0, 5))
    panels = [photograph, *(cut_out(photograph, mask) for mask in masks)]
    shown = [np.array(Image.fromarray(panel).resize((SHOWN, SHOWN), Image.Resampling.LANCZOS)) for panel in panels]
    Image.fromarray(sheet(["photograph", "the network's mask", "after DenseCRF(21)"], [shown])).save(output, quality=88)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("docs/images/astronaut.jpg"))
    main(options.parse_args().output)
