"""Scores a network and a CRF on Cityscapes: `python -m scripts.eval_cityscapes data.root=PATH checkpoint=FILE`."""

import sys

from crflayers.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "data=cityscapes", *sys.argv[1:]]))
