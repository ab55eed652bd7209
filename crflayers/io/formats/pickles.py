"""Reads what `numpy.save` made of a dict. That is a pickle, so only containers, numbers and arrays are built.

Not even numpy's own constructors are called: given a type of objects, they take bytes of the file for addresses.
"""

import io
import math
import pickle
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..raster import check_unpacked_size

_MAX_DEPTH, _MAX_ITEMS = 8, 100_000


def _numbers(dtype: Any, data: bytes | str) -> np.ndarray:
    """Python 2 stored bytes as text."""
    kind = np.dtype(str(dtype.code)).newbyteorder(dtype.state[1])
    if kind.kind not in "buif":
        raise pickle.UnpicklingError(f"it holds an array of {kind}, not of real numbers")
    return np.frombuffer(data.encode("latin1") if isinstance(data, str) else data, kind)


def _storage(data: bytes) -> Any:
    try:
        return torch.load(io.BytesIO(data), "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise pickle.UnpicklingError("a tensor in it holds more than numbers; its code will not be run") from None


def _tensor(storage: Any, offset: int, size: tuple, stride: tuple, *_: Any) -> torch.Tensor:
    """torch checks that it lies within the storage."""
    flat = torch.empty(0, dtype=storage.dtype).set_(storage._untyped_storage)
    check_unpacked_size(math.prod(size) * flat.element_size())
    return flat.as_strided(size, stride, offset)


class _Unpickler(pickle.Unpickler):
    """A pickle can set attributes of whatever it is given, so each file gets stand-ins of its own."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, encoding="latin1")

        class StandIn:
            def __init__(self, code: Any = None, *_: Any) -> None:
                self.code = code

            def __setstate__(self, state: Any) -> None:
                self.state = state

        self.stand_in, self.items = StandIn, 0
        self.allowed: dict[str, Any] = {
            "numpy.ndarray": StandIn,
            "numpy.dtype": StandIn,
            "numpy.core.multiarray._reconstruct": StandIn,
            "numpy.core.multiarray.scalar": lambda dtype, data: _numbers(dtype, data).item(),
            "_codecs.encode": lambda text, _: text.encode("latin1"),
            "collections.OrderedDict": lambda *items: OrderedDict(*items),
            "torch._utils._rebuild_tensor_v2": lambda *parts: _tensor(*parts),
            "torch.storage._load_from_bytes": lambda data: _storage(data),
        }

    def find_class(self, module: str, name: str) -> Any:
        found = self.allowed.get(f"{module.replace('numpy._core', 'numpy.core')}.{name}")
        if found is None:
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, not just arrays; its code will not be run")
        return found

    def built(self, value: Any, depth: int = 0) -> Any:
        """With arrays in the place of their stand-ins."""
        self.items += 1
        if depth > _MAX_DEPTH or self.items > _MAX_ITEMS:
            raise pickle.UnpicklingError("its containers are nested too deeply, or hold too many things")
        if isinstance(value, dict):
            return {key: self.built(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.built(item, depth + 1) for item in value]
        if not isinstance(value, self.stand_in):
            return value
        *_, shape, dtype, is_fortran, data = value.state
        if isinstance(data, list):  # an array of objects, which wraps the dict
            return self.built(data if shape else data[0], depth + 1)
        return _numbers(dtype, data).reshape(shape, order="F" if is_fortran else "C")


def read_pickled(path: Path) -> Any:
    """The content of a .npy file of objects, or None if it is an ordinary array."""
    with path.open("rb") as file:
        is_first_format = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_format else np.lib.format.read_array_header_2_0
        if not read_header(file)[2].hasobject:
            return None
        check_unpacked_size(path.stat().st_size)
        unpickler = _Unpickler(file)
        return unpickler.built(unpickler.load())
