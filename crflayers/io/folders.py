"""Finds files by name, whatever their suffix, and reads lists of names."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from . import arrays, images
from .files import PathSpec, read_text

MAX_LIST_BYTES = 64 << 20
ANY_SUFFIX = (*images.SUFFIXES, *arrays.SUFFIXES)
_ENDS_IN_SUFFIX = re.compile(rf"(.*?)(?:{'|'.join(map(re.escape, ANY_SUFFIX))})(?=$|[\s,;\"'])", re.IGNORECASE)


def files_by_stem(folder: PathSpec, suffixes: Sequence[str] = ANY_SUFFIX) -> dict[str, Path]:
    """Hidden files are left out. Two files of one stem are ambiguous, and refused."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or arrays.suffix_of(path) not in suffixes:
            continue
        if found.setdefault(arrays.stem_of(path), path) != path:
            raise ValueError(f"{found[arrays.stem_of(path)]} and {path.name} have the same name; keep one")
    return found


def read_names(path: PathSpec) -> list[str]:
    """One name per line. A line may be a path, have a suffix, or go on with the path of a mask."""
    names = []
    for line in read_text(path, MAX_LIST_BYTES).split("\n"):
        line = line.strip().lstrip("\"'")
        if line and not line.startswith("#"):
            with_suffix = _ENDS_IN_SUFFIX.match(line)
            names.append(PureWindowsPath(with_suffix[1] if with_suffix else line.rstrip("\"',; \t")).name)
    if not names:
        raise ValueError(f"{path} lists no image")
    return names
