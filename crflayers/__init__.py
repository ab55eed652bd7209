"""Fast, differentiable CRF layers for PyTorch."""

import sys
from typing import TYPE_CHECKING, Any

from . import _moved as _moved

__version__ = "0.2.0"


def _is_imported_for_the_command() -> bool:
    """Python imports a package before its submodules, and `crflayers --help` should not wait for torch.

    Everyone else needs the import to register the operators, as `torch.export.load` does.
    """
    frame: Any = sys._getframe()
    while frame is not None:
        is_importing = frame.f_globals.get("__name__") in ("importlib._bootstrap", "runpy")
        wanted = {frame.f_locals.get(key) for key in ("name", "mod_name")} if is_importing else set()
        if wanted & {"crflayers.cli", "crflayers.__main__"}:
            return True
        frame = frame.f_back
    return False


if TYPE_CHECKING or not _is_imported_for_the_command():
    from ._public import *  # noqa: F403
    from ._public import __all__ as __all__
else:

    def __getattr__(name: str) -> Any:
        import importlib

        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("._public", __name__), name)
