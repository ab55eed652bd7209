"""Train a small network with a CRF on generated scenes, and draw the result."""

import argparse
from pathlib import Path

from ..demo.run import TEST_SCENES, run_demo
from .options import positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="the picture (default: demo.png)")
    parser.add_argument("--steps", type=positive, default=360)
    parser.add_argument("--seed", type=int, default=0)


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise ValueError(f"the picture {args.output} must end in .png or .jpg")
    plain, refined = run_demo(args.output, args.steps, args.seed)
    print(f"mIoU on {TEST_SCENES} unseen scenes: network {plain:.1f}, network + CRF {refined:.1f}")
    print(f"picture: {args.output}")
    return 0
