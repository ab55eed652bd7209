"""The dense CRF layer, with its kernels, its loss and its inputs."""

from .layer import DenseCRF

__all__ = ["DenseCRF"]
