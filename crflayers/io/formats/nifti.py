"""NIfTI volumes, with their affine."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from ..raster import Raster, check_unpacked_size


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: install the extra crflayers[nifti]") from None
    return nibabel


def read(path: Path) -> Raster:
    volume = _nibabel().load(path)
    check_unpacked_size(4 * math.prod(volume.shape))
    values, header = np.asanyarray(volume.dataobj), volume.header
    if values.dtype.names:  # RGB
        values = structured_to_unstructured(values)
    values = values.squeeze(tuple(axis for axis in range(3, values.ndim) if values.shape[axis] == 1))
    axes = min(values.ndim, len(volume.shape), 3)
    kept = [*range(axes), 3]
    is_scaled = volume.get_data_dtype().kind in "iu" and values.dtype.kind == "f"
    return Raster(
        values,
        is_volume=axes == 3,
        step=abs(float(volume.dataobj.slope)) if is_scaled else 0.0,
        affine=volume.affine[:, kept] if header["sform_code"] or header["qform_code"] else None,
        spacing=[float(zoom) for zoom in header.get_zooms()[:axes]],
        header=header,
    )


def write(path: Path, array: np.ndarray, like: Raster | None) -> None:
    nibabel = _nibabel()
    source = like.header if like is not None and isinstance(like.header, nibabel.Nifti1Header) else None
    kind = nibabel.Nifti2Image if max(array.shape) >= 2**15 else nibabel.Nifti1Image
    volume = kind(array, np.eye(4) if source is None else source.get_best_affine())
    if source is not None:
        volume.header.set_xyzt_units(*source.get_xyzt_units())
        volume.set_qform(source.get_qform(), int(source["qform_code"]))
        volume.set_sform(source.get_sform(), int(source["sform_code"]))
    nibabel.save(volume, path)
