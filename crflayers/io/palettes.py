"""Colours and palettes, as people write them down."""

import json
import re
from collections.abc import Sequence
from typing import Any

from .files import read_text

MAX_BYTES = 1 << 20
_HEX = re.compile(r"#([0-9a-fA-F]{6})\b")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?![\w.])")


def as_colour(colour: Any) -> int:
    """0xRRGGBB from "#rrggbb" or [red, green, blue]."""
    if isinstance(colour, str) and (match := _HEX.fullmatch(colour.strip())):
        return int(match[1], 16)
    is_triple = isinstance(colour, Sequence) and len(colour) == 3
    if is_triple and all(isinstance(part, int | float) and part in range(256) for part in colour):
        return int.from_bytes(bytes(map(int, colour)), "big")
    raise ValueError(f"a colour is '#rrggbb' or three whole numbers from 0 to 255; got {colour!r}")


def _in_lines(text: str, path: str) -> list[int]:
    colours: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        parts = [float(part) for part in _NUMBER.findall(line)]
        if match := _HEX.search(line):
            colours.append(as_colour(match[0]))
        elif line.lstrip().startswith("#") or not re.search(r"\w", line) or (len(parts) < 3 and not colours):
            continue  # a comment, an empty row or a heading
        elif len(parts) == 3 and all(part in range(256) for part in parts):
            colours.append(as_colour(parts))
        else:
            raise ValueError(f"{path}, line {number}: expected one colour, as '#rrggbb' or three numbers to 255")
    return colours


def read_palette(palette: str | Sequence[Any]) -> list[int]:
    """From a list of colours, or from a file: a JSON list, or one colour a line, with or without a name."""
    if isinstance(palette, str):
        text = read_text(palette, MAX_BYTES, ascii_only=True)
        try:
            listed = json.loads(text)
        except ValueError:
            return _in_lines(text, palette)
        if not isinstance(listed, list):
            raise ValueError(f"{palette} must hold a list of colours, in the order of the classes")
        palette = listed
    return [as_colour(colour) for colour in palette]
