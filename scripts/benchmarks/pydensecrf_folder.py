"""What people write to refine a folder with pydensecrf, as the peer of `scripts.benchmarks.folder`. It needs no torch.

python scripts/benchmarks/pydensecrf_folder.py IMAGES LOGITS OUTPUT KERNELS ITERATIONS
"""

import json
import multiprocessing
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from pydensecrf import densecrf


def refine(path: Path) -> None:
    bilateral, spatial = json.loads(sys.argv[4])
    image = np.array(Image.open(Path(sys.argv[1], f"{path.stem}.jpg")).convert("RGB"))
    height, width = image.shape[:2]
    planes = [Image.fromarray(plane.astype(np.float32)) for plane in np.load(path)]
    logits = np.stack([np.array(plane.resize((width, height), Image.Resampling.BILINEAR)) for plane in planes])
    model = densecrf.DenseCRF2D(width, height, len(logits))
    model.setUnaryEnergy(-logits.reshape(len(logits), -1))  # the softmax would only add a constant
    model.addPairwiseGaussian(spatial["sigma"], spatial["weight"])
    model.addPairwiseBilateral(bilateral["sigma_space"], bilateral["sigma_color"], image, bilateral["weight"])
    labels = np.argmax(model.inference(int(sys.argv[5])), 0).astype(np.uint8).reshape(height, width)
    Image.fromarray(labels).save(Path(sys.argv[3], f"{path.stem}.png"))


if __name__ == "__main__":
    Path(sys.argv[3]).mkdir()
    with multiprocessing.Pool(2) as pool:
        pool.map(refine, sorted(Path(sys.argv[2]).glob("*.npy")), chunksize=1)
