"""pydensecrf's interface on crflayers' operators: `from crflayers.compat.pydensecrf import densecrf, utils`."""

import sys

from . import densecrf, eigen, utils

__all__ = ["densecrf", "eigen", "install", "utils"]


def install() -> None:
    """Makes `import pydensecrf` find the stand-in, in this process and those forked from it.

    Call it before the code that imports pydensecrf, whether or not the original is installed.
    """
    package = sys.modules[__name__]
    if sys.modules.get("pydensecrf") not in (None, package):
        raise RuntimeError("pydensecrf is already imported, and its users would keep it; call install() before that")
    sys.modules["pydensecrf"] = package
    sys.modules.update({f"pydensecrf.{name}": getattr(package, name) for name in ("densecrf", "eigen", "utils")})
