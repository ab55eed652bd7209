"""Pictures and label masks.

Pixels are read as they are stored, which is how networks and the data sets' masks see them.
`upright` applies a photograph's EXIF rotation instead.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageOps

from .files import PathSpec, atomic_path, existing_file

SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".ppm", ".pgm")
_ORIENTATION = 0x0112


def voc_palette() -> np.ndarray:
    """(256,3): the bits of an index are dealt out to red, green and blue, from the top."""
    index = np.arange(256)[:, None]
    return sum(((index >> (3 * bit + np.arange(3))) & 1) << (7 - bit) for bit in range(3)).astype(np.uint8)  # type: ignore[union-attr]


@contextmanager
def _opened(path: PathSpec) -> Iterator[Image.Image]:
    path = existing_file(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            with Image.open(path) as image:
                yield image
    except Image.DecompressionBombError:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise ValueError(f"{path} exceeds the limit of {limit:,} pixels for picture files; give it as .npy") from None
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def orientation(path: PathSpec) -> int:
    """The EXIF orientation: 1 if upright, 5 to 8 if height and width trade places."""
    with _opened(path) as image:
        turn = image.getexif().get(_ORIENTATION, 1)
        return int(turn) if turn in range(1, 9) else 1


def read_image(path: PathSpec, *, upright: bool = False) -> np.ndarray:
    """(H,W,3) or grey (H,W,1): uint8, or uint16 or float32 where the file has them. Alpha is dropped."""
    with _opened(path) as image:
        image = ImageOps.exif_transpose(image) if upright else image
        if image.mode == "F":
            return np.array(image)[..., None]
        if image.mode.startswith("I"):
            return np.array(image).clip(0, 65535).astype(np.uint16)[..., None]
        return (
            np.array(image.convert("L"))[..., None]
            if image.mode in ("1", "L", "LA")
            else np.array(image.convert("RGB"))
        )


def as_rgb8(image: np.ndarray) -> np.ndarray:
    if image.dtype != np.uint8:
        image = (image * (1 / 257 if image.dtype == np.uint16 else 255)).round().clip(0, 255).astype(np.uint8)
    return image[..., :3] if image.shape[-1] >= 3 else image[..., :1].repeat(3, -1)


def checked_size(path: PathSpec) -> tuple[int, int]:
    """(H,W) as stored. It reads to the file's end, so it finds damage, but decodes as little as it can."""
    with _opened(path) as image:
        width, height = image.size
        if image.format == "PNG":
            image.verify()
        else:
            image.draft("L", (1, 1))
            image.load()
        return height, width


def packed(colours: np.ndarray) -> np.ndarray:
    """0xRRGGBB from (...,3)."""
    return colours.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)


def read_values(path: PathSpec) -> tuple[np.ndarray, bool, np.ndarray | None]:
    """A mask's (H,W) numbers or packed colours; whether they are colours; and its palette, packed, if it has one."""
    with _opened(path) as image:
        if image.mode not in ("1", "L", "P", "LA", "PA", "F") and not image.mode.startswith("I"):
            return packed(np.array(image.convert("RGB"))), True, None
        stored, table = np.array(image), None
        if image.mode == "F" and not (np.isfinite(stored).all() and (stored == stored.round()).all()):
            raise ValueError("it holds fractions, not labels")
        if image.mode.startswith("P"):
            table = packed(np.array([*(image.getpalette() or ()), *[0] * 768][:768]).reshape(-1, 3))
        stored = stored.astype(np.uint8) if stored.dtype == bool else stored if stored.ndim == 2 else stored[..., 0]
        return stored.astype(np.int64) if image.mode == "F" else stored, False, table


def read_mask(path: PathSpec, palette: np.ndarray | None = None) -> np.ndarray:
    """(H,W) indices of one file alone. Colours are looked up in the (entries,3) `palette`, by default PASCAL VOC's."""
    values, is_colour, _ = read_values(path)
    if not is_colour:
        return values
    found, inverse = np.unique(values, return_inverse=True)
    matches = found[:, None] == packed(voc_palette() if palette is None else palette)
    if matches.any(1).all():
        return matches.argmax(1).astype(np.uint8)[inverse].reshape(values.shape)
    if (found % 0x010101 == 0).all():  # indices, saved with three equal channels
        return values.astype(np.uint8)
    raise ValueError(
        f"cannot read {path}: it holds colours, and #{found[~matches.any(1)][0]:06x} is not in the palette; "
        "save label indices"
    )


def write_mask(path: PathSpec, labels: np.ndarray, palette: np.ndarray | None = None, turn: int = 1) -> None:
    """A PNG of indices: with the palette if one is given, in 16 bits beyond 255, and with an EXIF orientation."""
    image = Image.fromarray(labels.astype(np.uint8 if labels.max(initial=0) < 256 else np.uint16))
    if palette is not None and image.mode == "L":
        image.putpalette(palette.tobytes())
    exif = Image.Exif()
    exif[_ORIENTATION] = turn
    with atomic_path(path) as temporary:
        image.save(temporary, format="PNG", exif=None if turn == 1 else exif)
