"""Gaussian filters and the simplex projection, on the back ends `torch`, `native` and `triton`."""

from .backends import use_backend
from .functional import exact_filter, gaussian_filter, permutohedral_filter, project_simplex

__all__ = ["exact_filter", "gaussian_filter", "permutohedral_filter", "project_simplex", "use_backend"]
