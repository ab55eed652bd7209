"""Colours and palettes, as people write them down."""

import json
import re
from collections.abc import Sequence
from typing import Any

from .files import read_text

MAX_BYTES = 1 << 20
_HEX = re.compile(r"#([0-9a-fA-F]{6})\b")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?(?![\w.!])")
_CHANNEL = re.compile(r"(?i)(?<![a-z])(?:r|g|b|red|green|blue)(?![a-z])")


def as_colour(colour: Any) -> int:
    """0xRRGGBB from "#rrggbb" or [red, green, blue]."""
    if isinstance(colour, str) and (match := _HEX.fullmatch(colour.strip())):
        return int(match[1], 16)
    is_triple = isinstance(colour, Sequence) and len(colour) == 3
    if is_triple and all(isinstance(part, int | float) and part in range(256) for part in colour):
        return int.from_bytes(bytes(map(int, colour)), "big")
    raise ValueError(f"a colour is '#rrggbb' or three whole numbers from 0 to 255; got {colour!r}")


def _in_lines(text: str, path: str) -> list[int]:
    colours, order = list[int](), "rgb"
    for number, line in enumerate(text.split("\n"), start=1):
        codes, parts = _HEX.findall(line), [float(part) for part in _NUMBER.findall(_HEX.sub("", line))]
        if len(codes) == 1 and len(parts) <= 4:  # its index or its three numbers may stand beside it
            colours.append(int(codes[0], 16))
        elif not codes and (line.lstrip().startswith("#") or not re.search(r"\w", line)):
            continue  # a comment or an empty row
        elif not codes and len(parts) < 2 and not colours:  # a heading
            named = "".join(word[0] for word in _CHANNEL.findall(line)).lower()
            order = named if sorted(named) == sorted("rgb") else order
        elif not codes and len(parts) == 3 and all(part in range(256) for part in parts):
            colours.append(as_colour([parts[order.index(channel)] for channel in "rgb"]))
        else:
            raise ValueError(f"{path}, line {number}: expected one colour, as '#rrggbb' or three numbers to 255")
    if not colours:
        raise ValueError(f"{path} lists no colour")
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
