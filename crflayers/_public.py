"""The names of the top-level package."""

from . import energies, solvers
from .layers.chain import ChainCRF, TreeCRF
from .layers.dense import DenseCRF
from .layers.kernels import BilateralKernel, FeatureKernel, Guide, Kernel, SpatialKernel
from .layers.loss import DenseCRFLoss
from .layers.mrf import PairwiseMRF, solve
from .layers.restoration import GNC, PiecewiseConstantMFA, WeakMembraneMFA
from .layers.unaries import logits_by_distance, logits_from_labels
from .ops import gaussian_filter, permutohedral_filter, project_simplex, use_backend
from .parameters import make_shardable
from .solvers.loop import Solution
from .tools.refine import refine
from .uai import read_uai

__all__ = [
    "GNC",
    "BilateralKernel",
    "ChainCRF",
    "DenseCRF",
    "DenseCRFLoss",
    "FeatureKernel",
    "Guide",
    "Kernel",
    "PairwiseMRF",
    "PiecewiseConstantMFA",
    "Solution",
    "SpatialKernel",
    "TreeCRF",
    "WeakMembraneMFA",
    "energies",
    "gaussian_filter",
    "logits_by_distance",
    "logits_from_labels",
    "make_shardable",
    "permutohedral_filter",
    "project_simplex",
    "read_uai",
    "refine",
    "solve",
    "solvers",
    "use_backend",
]
