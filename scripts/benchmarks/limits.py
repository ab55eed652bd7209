"""Large inputs: `refusals` beyond the limits under a memory cap; `seams` between tiles; `tiles` for 8000×8000."""

import resource
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import crflayers
from crflayers.cli import main as command
from crflayers.io.images import read_image

from ..common import hardware, memory, parser, print_table, seconds

SPARE_BYTES = 300 << 20


def _huge_png(path: Path, side: int) -> Path:
    Image.new("L", (1, 1)).save(path)
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    return path


def refusals(folder: Path) -> None:
    with (folder / "huge.uai").open("wb") as file:
        file.truncate(10**9)
    (folder / "greedy.uai").write_text("MARKOV 2 2000000000 2000000000 1 2 0 1")
    blank = np.broadcast_to(np.uint8(0), (60_000, 60_000))
    giant = torch.zeros(1, 3, 1, 1).expand(1, 3, 30_000, 30_000)
    cases: dict[str, Callable[[], object]] = {
        "DenseCRF, 30000×30000": lambda: crflayers.DenseCRF(3)(giant, giant),
        "permutohedral_filter, 30000×30000": lambda: crflayers.permutohedral_filter(giant, giant),
        "refine, 60000×60000": lambda: crflayers.refine(blank, blank),
        "a PNG of 30000×30000": lambda: read_image(_huge_png(folder / "huge.png", 30_000)),
        "a UAI file of 1 GB": lambda: crflayers.read_uai(folder / "huge.uai"),
        "a UAI file that claims 4·10¹⁸ entries": lambda: crflayers.read_uai(folder / "greedy.uai"),
    }
    resource.setrlimit(resource.RLIMIT_AS, (memory("VmSize") + SPARE_BYTES,) * 2)
    rows = []
    for name, case in cases.items():
        start = time.perf_counter()
        try:
            case()
        except ValueError as error:
            rows.append([name, 1000 * (time.perf_counter() - start), str(error).replace(f"{folder}/", "")])
        else:
            sys.exit(f"{name} was not refused")
    print_table([f"with {SPARE_BYTES >> 20} MiB to spare", "ms", "error"], rows)


def _mosaic(side: int) -> tuple[np.ndarray, np.ndarray]:
    """VOC photographs side by side, with the logits of background and four common classes."""
    from ..voc_data import voc_images

    parts = [
        (i[0, :, :320, :320], s[0, [0, 7, 12, 13, 15], :320, :320].half())
        for s, i, _ in voc_images(limit=40)
        if min(i.shape[2:]) >= 320
    ]
    count = -(-side // 320)
    rows = [[parts[(row * count + column) % len(parts)] for column in range(count)] for row in range(count)]
    image, logits = (
        torch.cat([torch.cat([part[k] for part in row], 2) for row in rows], 1)[:, :side, :side] for k in (0, 1)
    )
    return image.permute(1, 2, 0).contiguous().numpy(), logits.numpy()


def seams(folder: Path) -> None:
    image, logits = _mosaic(2400)
    whole, tiled = (crflayers.refine(image, logits, tile_pixels=pixels) for pixels in (10**8, 1000**2))
    print(
        f"2400×2400: the CRF changes {whole.changed / 2400**2:.3%} of the labels; "
        f"in tiles, {(whole.labels != tiled.labels).mean():.5%} differ"
    )


def tiles(folder: Path) -> None:
    print(hardware())
    image, logits = _mosaic(8000)
    Image.fromarray(image).save(folder / "image.tif")
    np.save(folder / "logits.npy", logits)
    measured = "import sys; from scripts.benchmarks.limits import *; report(sys.argv[1:])"
    subprocess.run(
        [sys.executable, "-c", measured, "refine", folder / "image.tif", folder / "logits.npy", "-o", folder / "out"],
        check=True,
    )


def report(arguments: list[str]) -> None:
    print(
        f"8000×8000, 5 classes: {seconds(lambda: command(arguments)):.0f} s, "
        f"peak {memory('VmHWM') / 1e9:.2f} GB for the whole process"
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("part", choices=["refusals", "seams", "tiles"])
    with tempfile.TemporaryDirectory() as scratch:
        {"refusals": refusals, "seams": seams, "tiles": tiles}[options.parse_args().part](Path(scratch))
