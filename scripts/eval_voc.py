"""Scores a network and a CRF on PASCAL VOC: `python -m scripts.eval_voc data.root=PATH checkpoint=FILE`."""

import sys

from crflayers.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", "data=voc", *sys.argv[1:]]))
