"""Arrays in .npy, .npz, .pt and NIfTI files. None of them can run code."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .checkpoints import load_tensors
from .files import PathSpec, atomic_path, existing_file

NIFTI = (".nii", ".nii.gz")
SUFFIXES = (".npy", ".npz", ".pt", ".pth", *NIFTI)
MAX_UNPACKED_BYTES = 8 << 30  # of what cannot be memory-mapped
_NAMES = ("logits", "probabilities", "probs", "softmax", "mask", "labels", "image")


def suffix_of(path: PathSpec) -> str:
    name = Path(path).name.lower()
    return ".nii.gz" if name.endswith(".nii.gz") else Path(name).suffix


def stem_of(path: PathSpec) -> str:
    name = Path(path).name
    return name[: len(name) - len(suffix_of(path))]


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: install the extra crflayers[nifti]") from None
    return nibabel


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to {size:,} bytes, above the limit of {MAX_UNPACKED_BYTES:,}; use .npy")


def _read_all(path: Path) -> dict[str, Any]:
    if suffix_of(path) in NIFTI:
        volume = _nibabel().load(path)
        _check_size(4 * math.prod(volume.shape))
        return {"": np.asanyarray(volume.dataobj), "spacing": np.array(volume.header.get_zooms()[:3])}
    if suffix_of(path) == ".npy":
        return {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def read_array(path: PathSpec) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The file's main array, and the others by name. A .npy file is memory-mapped."""
    path = existing_file(path)
    if suffix_of(path) in (".pt", ".pth"):
        loaded = load_tensors(path)
        named = loaded if isinstance(loaded, dict) else {"": loaded}
        tensors = {name: t.detach() for name, t in named.items() if isinstance(t, torch.Tensor)}
        arrays = {name: (t.float() if t.dtype == torch.bfloat16 else t).numpy() for name, t in tensors.items()}
    else:
        try:
            arrays = _read_all(path)
        except Exception as error:
            known = isinstance(error, OSError | ValueError | EOFError | zipfile.BadZipFile | zlib.error)
            if not known and "nibabel" not in type(error).__module__:
                raise
            raise ValueError(f"cannot read {path}: {error}") from None
    large = [name for name, array in arrays.items() if getattr(array, "ndim", 0) >= 2]
    name = large[0] if len(large) == 1 else next((name for name in _NAMES if name in large), None)
    if name is None or arrays[name].dtype.kind not in "buif":
        raise ValueError(
            f"{path} must hold one array of numbers, or one named {' or '.join(_NAMES[:2])}; it has {list(arrays)}"
        )
    return arrays.pop(name), arrays


def write_array(path: PathSpec, array: np.ndarray, like: PathSpec | None = None) -> None:
    """.npy, or NIfTI with the geometry of the NIfTI file `like`."""
    with atomic_path(path) as temporary:
        if suffix_of(path) not in NIFTI:
            with temporary.open("wb") as file:
                np.save(file, array)
            return
        nibabel = _nibabel()
        source = nibabel.load(like) if like is not None and suffix_of(like) in NIFTI else None
        volume = nibabel.Nifti1Image(array, np.eye(4) if source is None else source.affine)
        if source is not None:
            volume.header.set_xyzt_units(*source.header.get_xyzt_units())
        nibabel.save(volume, temporary)
