"""The modules of version 0.1 that have moved still import, so that whole pickled models load."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_DENSE = ("compatibility", "image_range", "inputs", "kernels", "learning", "loss", "shortcuts", "unaries")
MOVED = {
    **{f"crflayers.layers.{name}": f"crflayers.layers.dense.{name}" for name in _DENSE},
    **{
        f"crflayers.tools.{name}": f"crflayers.refinement.{name}" for name in ("prediction", "refine", "tiling", "tune")
    },
    "crflayers.tools": "crflayers.refinement",
    "crflayers.layers.mrf": "crflayers.graphs.mrf",
    "crflayers.uai": "crflayers.graphs.uai",
}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _Finder())
