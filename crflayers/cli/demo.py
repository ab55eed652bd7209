"""`crflayers demo`."""

import argparse

from ..demo.run import TEST_SCENES, run_demo


def run(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise ValueError(f"the picture {args.output} must end in .png or .jpg")
    plain, refined = run_demo(args.output, args.steps, args.seed)
    print(f"mIoU on {TEST_SCENES} unseen scenes: network {plain:.1f}, network + CRF {refined:.1f}")
    print(f"picture: {args.output}")
    return 0
