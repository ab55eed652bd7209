"""From the flags that `refine` and `tune` share to their Options, and from the Options' names back to flags."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from ..io.masks import contents_of, read_stored
from ..io.palettes import read_palette
from ..io.suffixes import PICTURES, suffix_of
from ..refinement.options import Options

_SAMPLED = 8


def _is_soft(path: Path) -> bool:
    try:
        return suffix_of(path) in PICTURES and path.stat().st_size < 8 << 20 and contents_of(read_stored(path)).is_soft
    except (ValueError, OSError):
        return False


def options_of(args: argparse.Namespace, predictions: Sequence[Path]) -> Options:
    """A few of the `predictions` show whether they are soft masks, which one that found nothing does not."""
    given = {field.name: getattr(args, field.name) for field in fields(Options) if hasattr(args, field.name)}
    if args.palette is not None:
        given["palette"] = read_palette(re.split(r"[,\s]+", args.palette) if args.palette[:1] == "#" else args.palette)
    sample = predictions[:: -(-len(predictions) // _SAMPLED)] if len(predictions) > 1 and args.kind == "auto" else []
    return replace(Options(**given), among_soft_masks=any(map(_is_soft, sample)))
