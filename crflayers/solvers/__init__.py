"""Solvers as objects, for when a name's defaults are not enough. docs/solvers.md says which to choose."""

from .annealing import Annealing
from .base import Solver
from .bethe import BetheAccelerated, BetheMD, BetheRDA
from .cccp import ConcaveConvex
from .dc import DCEigen, DCMax, DCMin
from .frank_wolfe import ConvexFrankWolfe, EntropicFrankWolfe, EuclideanFrankWolfe, FrankWolfe, MeanField
from .projected import ADMM, ConvexQP, Fista, MirrorDescent, ProjectedGradient
from .proximal import Proximal, ProximalAdam, ProximalAdaptive, ProximalMomentum
from .regularizers import Regularizer
from .sequential import Sweep
from .steps import ConstantLength, LearnedSteps

__all__ = [
    "ADMM",
    "Annealing",
    "BetheAccelerated",
    "BetheMD",
    "BetheRDA",
    "ConcaveConvex",
    "ConstantLength",
    "ConvexFrankWolfe",
    "ConvexQP",
    "DCEigen",
    "DCMax",
    "DCMin",
    "EntropicFrankWolfe",
    "EuclideanFrankWolfe",
    "Fista",
    "FrankWolfe",
    "LearnedSteps",
    "MeanField",
    "MirrorDescent",
    "ProjectedGradient",
    "Proximal",
    "ProximalAdam",
    "ProximalAdaptive",
    "ProximalMomentum",
    "Regularizer",
    "Solver",
    "Sweep",
]
