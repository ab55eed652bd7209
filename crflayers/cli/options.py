"""Options that several commands share."""

import argparse
from pathlib import Path
from typing import Any

from ..tools.cases import EXIF_MODES
from ..tools.prediction import KINDS


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def _image_range(text: str) -> str | float | list[float]:
    if text in ("imagenet", "raw"):
        return text
    return [float(part) for part in text.split(":")] if ":" in text else float(text)


def add_case_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="a picture, a .npy or NIfTI volume, or a folder of them")
    parser.add_argument(
        "predictions", type=Path, help="logits, probabilities or masks; in a folder, named like the images"
    )
    parser.add_argument("--list", type=Path, help="a text file with the names of the images to use")
    parser.add_argument(
        "--kind", choices=KINDS, default="auto", help="what the predictions are (default: by their values)"
    )
    parser.add_argument("--num-classes", type=positive, help="default: from each prediction")
    parser.add_argument(
        "--confidence", type=float, default=0.7, help="the probability that a given mask is right (default: 0.7)"
    )
    parser.add_argument("--ignore-index", type=int, help="the value that means unknown in a mask")
    parser.add_argument(
        "--spacing", type=float, nargs="+", help="the size of a voxel along each axis (default: from NIfTI)"
    )
    parser.add_argument("--image-range", type=_image_range, help="SPAN, LOW:HIGH, imagenet or raw (default: by dtype)")
    parser.add_argument(
        "--exif", choices=EXIF_MODES, default="auto", help="whether the network saw EXIF rotation applied"
    )
    parser.add_argument("--device", default="cpu")


def case_options(args: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(args, name) for name in ("kind", "num_classes", "confidence", "ignore_index", "spacing", "exif")
    }
