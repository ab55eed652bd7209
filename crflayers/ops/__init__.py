"""Gaussian filters and the simplex projection, on the back ends `torch`, `native` and `triton`."""

from .backends import use_backend
from .filters import Filter, grid_filter, lattice_filter
from .functional import exact_filter, gaussian_filter, permutohedral_filter, project_simplex
from .operator import Operator

__all__ = [
    "Filter",
    "Operator",
    "exact_filter",
    "gaussian_filter",
    "grid_filter",
    "lattice_filter",
    "permutohedral_filter",
    "project_simplex",
    "use_backend",
]
