"""TIFF: any dtype and number of bands, pages as a volume, and GeoTIFF's place on the map."""

import logging
import re
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..raster import Raster, check_unpacked_size
from . import pillow

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _NO_DATA, _LARGEST_VALUE = 33550, 33922, 34264, 42113, 281
_GEO_TAGS = (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, 34735, 34736, 34737, 50844)  # with the keys, and RPCs
_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
_ALPHAS = (1, 2)
_LOSS = re.compile("page offset|offset to page|tag list of page|missing data|is missing|ImageJ series metadata invalid")


def _affine(tags: Any) -> np.ndarray | None:
    """From (row, column) to the map. The tags speak of a pixel's corner."""
    if _TRANSFORMATION in tags:
        matrix = np.reshape(tags[_TRANSFORMATION].value, (4, 4))[np.ix_([0, 1, 3], [1, 0, 3])]
    elif _PIXEL_SCALE in tags and _TIE_POINTS in tags:
        (width, height, *_), (column, row, _, x, y, *_) = tags[_PIXEL_SCALE].value, tags[_TIE_POINTS].value
        matrix = np.array([[0, width, x - column * width], [-height, 0, y + row * height], [0, 0, 1]])
    else:
        return None
    return matrix @ np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])


def _stored(path: Path, file: Any) -> tuple[np.ndarray, str]:
    """Overviews, thumbnails and transparency masks are left out."""
    first, *others = file.series
    others = [series for series in others if not series.keyframe.subfiletype & 5]
    if any((series.shape, series.dtype) != (first.shape, first.dtype) for series in others):
        raise ValueError(f"its pages differ in size or type: {[series.shape for series in (first, *others)][:4]}")
    if first.dataoffset is not None and not others and first.nbytes > 1 << 26:
        dtype = np.dtype(file.byteorder + first.dtype.char)
        return np.memmap(path, dtype, "r", first.dataoffset, first.shape), first.axes
    check_unpacked_size(first.nbytes * (1 + len(others)))
    if others:
        return np.stack([series.asarray() for series in (first, *others)]), "I" + first.axes
    return first.asarray(), first.axes


def _arranged(values: np.ndarray, axes: str) -> Raster:
    """tifffile calls an axis Q where it only knows the array's shape, and S for the samples of a pixel."""
    if "Q" in axes or (len(axes) == 3 and "S" not in axes):
        return Raster(values, is_volume=axes[0] != "C")
    values = values.squeeze(tuple(i for i, axis in enumerate(axes) if values.shape[i] == 1 and axis not in "YX"))
    if values.ndim < len(axes):
        return Raster(values)
    channels = [index for index, axis in enumerate(axes) if axis in "SC"]
    if len(channels) > 1 or len(axes) - len(channels) > 3:
        raise ValueError(f"it has the axes {axes}, of {values.shape}; save one image or volume")
    values = np.moveaxis(values, channels[0], -1) if channels else values[..., None]
    return Raster(values, "ZYXC"[-values.ndim :], is_volume=values.ndim == 4)


def _white(page: Any) -> float | None:
    if page.dtype.kind != "u":
        return None
    largest = np.max(page.tags.valueof(_LARGEST_VALUE, 0))
    is_depth = largest >= 255 and not largest & (largest + 1)  # some writers put the image's own maximum there
    white = min(largest if is_depth else np.inf, 2**page.bitspersample - 1)
    return None if white == np.iinfo(page.dtype).max else float(white)


def _spacing(file: Any, page: Any) -> list[float] | None:
    """Of an ImageJ stack, in pixels."""
    depth, (count, length) = (file.imagej_metadata or {}).get("spacing"), page.tags.valueof("XResolution", (1, 1))
    return [abs(depth) * count / length, 1.0, 1.0] if depth and count and length else None


def _pixels(path: Path, file: Any, page: Any) -> Raster:
    is_decoded = page.photometric == _YCBCR and page.compression in _JPEG
    if page.photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE) and not is_decoded:
        if len(file.pages) > 1 or page.bitspersample != 8:
            raise ValueError(f"its colours are {page.photometric.name}; save it as RGB")
        return pillow.read(path)
    values, axes = _stored(path, file)
    # tifffile itself marks booleans as "min is white", and does not mean it.
    if page.photometric == _MIN_IS_WHITE and values.dtype.kind in "bu" and not file.is_shaped:
        values = ~values if values.dtype == bool else (2**page.bitspersample - 1) - values
    raster, table = _arranged(values, axes), None
    if page.photometric == _PALETTE and page.colormap is not None:
        table = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    turn = int(page.tags.valueof(pillow.ORIENTATION, 1))
    has_alpha = page.samplesperpixel in (2, 4) and len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHAS
    return replace(
        raster,
        has_alpha=has_alpha and raster.axes is not None,
        table=table,
        white=None if table is not None else _white(page),
        is_lossy=page.compression in _JPEG,
        turn=turn if raster.axes == "YXC" and turn in range(1, 9) else 1,
        spacing=_spacing(file, page) if raster.is_volume else None,
    )


class _LostData(logging.Filter):
    """tifffile only logs that pages are lost, and returns the rest. This keeps what it says in one thread."""

    def __init__(self) -> None:
        super().__init__()
        self.thread, self.losses = threading.get_ident(), list[str]()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread == self.thread and _LOSS.search(record.getMessage()):
            self.losses.append(record.getMessage())
        return record.thread != self.thread


def read(path: Path) -> Raster:
    import tifffile

    logger, log = logging.getLogger("tifffile"), _LostData()
    logger.filters = [*logger.filters, log]  # a new list, since another thread may be going through the old one
    try:
        with tifffile.TiffFile(path) as file:
            page = file.series[0].keyframe
            tags = [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in page.tags if tag.code in _GEO_TAGS]
            no_data = page.tags.valueof(_NO_DATA)
            raster = replace(
                _pixels(path, file, page),
                affine=_affine(page.tags),
                header=tags or None,
                no_data=None if no_data is None else float(no_data.replace(",", ".")),
            )
    finally:
        logger.filters = [one for one in logger.filters if one is not log]
    if log.losses:
        raise ValueError(f"it is damaged or incomplete: {log.losses[0]}")
    return raster


def write(
    path: Path,
    array: np.ndarray,
    axes: str,
    like: Raster | None,
    table: np.ndarray | None = None,
    no_data: int | None = None,
) -> None:
    """`axes` ends in YX. The classes of a 2D image become bands."""
    import tifffile

    tags = like.header if like is not None and isinstance(like.header, list) else []
    has_bands = axes == "CYX" and len(array) > 1
    colours = None if table is None or array.dtype != np.uint8 else table.T.astype(np.uint16) * 257
    tifffile.imwrite(
        path,
        array,
        photometric="minisblack" if colours is None else "palette",
        colormap=colours,
        planarconfig="separate" if has_bands else None,
        compression="zlib",
        bigtiff=array.nbytes > 2**32 - 2**25,
        extratags=[*tags, *([] if no_data is None else [(_NO_DATA, "s", 0, str(no_data), True)])],
    )
