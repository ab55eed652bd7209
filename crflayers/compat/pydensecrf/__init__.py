"""pydensecrf's interface on crflayers' operators: `from crflayers.compat.pydensecrf import densecrf, utils`."""

from . import densecrf, eigen, utils

__all__ = ["densecrf", "eigen", "utils"]
