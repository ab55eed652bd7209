"""Finds a data set's root, and the files that its lists name."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from crflayers.io.folders import Line, normalized
from crflayers.io.suffixes import stem_of


def given_root(given: object, tree: str) -> Path:
    if not given:
        raise ValueError(f"give data.root=PATH, a folder with {tree}")
    root = Path(str(given)).expanduser().resolve()
    if not root.is_dir():
        raise FileNotFoundError(f"data.root {root} is not a folder; it should hold {tree}")
    return root


class NoDataSet(FileNotFoundError):
    pass


def find_root(given: object, is_root: Callable[[Path], bool], tree: str, parts: Collection[str] = ()) -> Path:
    """The given folder, or the one data set up to three levels below it.

    It is the one or two levels above only if the given folder lies in one of that data set's `parts`.
    """
    root = given_root(given, tree)
    parts = {part.lower() for part in parts}
    above = [[inner.parent] for inner in (root, root.parent) if inner.name.lower() in parts]
    for candidates in ([root], *(root.glob("*/" * depth) for depth in (1, 2, 3)), *above):
        found = sorted(path for path in candidates if path.is_dir() and is_root(path))
        found = [path for path in found if path.name == "VOC2012"] or found
        if len(found) > 1:
            raise ValueError(f"data.root {root} holds several data sets, such as {found[0]} and {found[1]}; name one")
        if found:
            return found[0]
    raise NoDataSet(f"found no data set at or below {root}; expected a folder with {tree}")


def at_path(path: str | None, root: Path) -> Path | None:
    """The file of a list's path: below the root, where lists often start with a slash, or anywhere."""
    if path is None or "/" not in path:
        return root / path if path and (root / path).is_file() else None
    return next((file for file in (root / path.lstrip("/"), root / path) if file.is_file()), None)


def listed_image(line: Line, root: Path, photos: Mapping[str, Path], folder: Path) -> Path:
    """By its path or else its name, after which a line may go on. A missing one is named by whoever reads it."""
    with_folders = normalized(str(Path(line.image).with_name(line.name)))
    keys = (with_folders, line.name, re.split(r"[\s,;]", line.name)[0])
    return at_path(line.image, root) or next((photos[key] for key in keys if key in photos), folder / line.name)


def name_of(path: Path) -> str:
    return normalized(stem_of(path))
