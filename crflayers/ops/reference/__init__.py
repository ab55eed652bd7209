"""The `torch` back end: plain PyTorch for any device and dtype, against which the others are tested."""

from .embedding import embedding_adjoint
from .filtering import correlated_message, grid_products, lattice_geometry, message
from .indexing import build_lattice
from .labels import gather, gather_adjoint, label_ratios, scatter, scatter_adjoint, scatter_labels
from .simplex import activate, activation_adjoint

description = "plain PyTorch, the reference"

__all__ = [
    "activate",
    "activation_adjoint",
    "build_lattice",
    "correlated_message",
    "embedding_adjoint",
    "gather",
    "gather_adjoint",
    "grid_products",
    "label_ratios",
    "lattice_geometry",
    "message",
    "scatter",
    "scatter_adjoint",
    "scatter_labels",
]
