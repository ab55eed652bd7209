"""The images that `crflayers predict` takes."""

import os
import warnings
from pathlib import Path

from crflayers.io.folders import by_stem, walk
from crflayers.io.suffixes import PICTURES, suffix_of

from .dataset import Segmentation
from .folder import MASK_FOLDERS, Folder
from .layout import NoDataSet, given_root
from .registry import make_source
from .source import Config, Sample, Source

_UNREAD_PICTURES = (".heic", ".heif", ".avif", ".jxl", ".jp2", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".exr", ".dcm")


def _is_picture(path: Path) -> bool:
    return suffix_of(path) in PICTURES


def _has_data_set(source: Source, folder: Path, split: str | None) -> bool:
    """A folder with pictures of its own means those, unless a split is asked for or it is the data set's root."""
    try:
        root = source.find_root(climb=split is not None)
    except NoDataSet:
        return False
    return split is not None or root == folder or not any(map(_is_picture, walk(folder, deep=False)))


def _every_picture(config: Config, source: Source, folder: Path, output: Path) -> Segmentation:
    is_output_inside = output != folder and output.is_relative_to(folder)
    files = [path for path in walk(folder) if not (is_output_inside and path.is_relative_to(output))]
    if unread := [path for path in files if suffix_of(path) in _UNREAD_PICTURES]:
        warnings.warn(
            f"{len(unread)} pictures of a kind that is not read are left out, such as {unread[0]}", stacklevel=1
        )
    pictures = list(filter(_is_picture, files))
    photos = [path for path in pictures if not {*path.relative_to(folder).parts[:-1]} & {*MASK_FOLDERS}]
    if not photos:
        raise FileNotFoundError(f"{folder} holds neither a data set nor pictures ({', '.join(PICTURES)})")
    source.root = folder
    named = by_stem(photos, Path(os.path.commonpath([path.parent for path in photos])))
    data = Segmentation(config, [Sample(*entry, None) for entry in named.items()], labelled=False, source=source)
    data.files += pictures
    return data


def images_to_predict(config: Config, split: str | None, output: Path) -> Segmentation:
    """The split, if one is named. Otherwise every image of a user's folder, or the val split of a public data set."""
    source = make_source(config)
    if config["root"]:
        folder = given_root(config["root"], "pictures")
        has_data_set = _has_data_set(source, folder, split)
        if isinstance(source, Folder) and has_data_set and split is None:
            # The usual layouts keep their images' plain names; in any other, the whole tree counts.
            data = Segmentation(config, "all", labelled=False, source=source)
            tree = _every_picture(config, make_source(config), folder, output.resolve())
            known = {*data.files}
            return data if all(sample.image in known for sample in tree.samples) else tree
        if not has_data_set:
            return _every_picture(config, source, folder, output.resolve())
    return Segmentation(config, split or config["val_split"] or "val", labelled=False, source=source)
