"""The `triton` back end, for float32 on CUDA and ROCm. Importing it fails if Triton is absent.

Each function has a twin of the same name in `reference`, which documents it. Only `build_lattice` waits for the device.
"""

from functools import partial

import triton

from ..reference import adjoints, areas, biases, count_labels, label_ratios
from . import filtering
from .building import build_lattice, embedding_adjoint
from .filtering import activate, activation_adjoint, correlated_message, message
from .launch import KernelFailure
from .rows import gather, gather_adjoint, scatter, scatter_adjoint, scatter_labels

description = f"Triton {triton.__version__}"
grid_adjoint = partial(adjoints.grid_adjoint, steps=filtering)
lattice_adjoint = partial(adjoints.lattice_adjoint, steps=filtering)
find_biases = partial(biases.find_biases, steps=filtering)
biased_marginals = partial(areas.biased_marginals, steps=filtering)
bias_adjoint = partial(areas.bias_adjoint, steps=filtering)
shifted_adjoint = partial(areas.shifted_adjoint, steps=filtering)

__all__ = [
    "KernelFailure",
    "activate",
    "activation_adjoint",
    "build_lattice",
    "correlated_message",
    "count_labels",
    "embedding_adjoint",
    "gather",
    "gather_adjoint",
    "grid_adjoint",
    "label_ratios",
    "lattice_adjoint",
    "message",
    "scatter",
    "scatter_adjoint",
    "scatter_labels",
]
