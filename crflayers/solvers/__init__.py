"""Solvers as objects, for when a name's defaults are not enough. docs/solvers.md says which to choose."""

from ..energies.problem import Problem
from .annealing import Annealing
from .base import Clock, Solver, State
from .bethe import BetheAccelerated, BetheMD, BetheRDA
from .cccp import ConcaveConvex
from .dc import DCEigen, DCMax, DCMin
from .frank_wolfe import ConvexFrankWolfe, EntropicFrankWolfe, EuclideanFrankWolfe, FrankWolfe, MeanField
from .projected import ADMM, ConvexQP, Fista, MirrorDescent, ProjectedGradient
from .proximal import Proximal, ProximalAdam, ProximalAdaptive, ProximalMomentum
from .regularizers import Regularizer
from .sequential import Sweep
from .steps import ConstantLength, LearnedSteps, Move, StepRule

__all__ = [
    "ADMM",
    "Annealing",
    "BetheAccelerated",
    "BetheMD",
    "BetheRDA",
    "Clock",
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
    "Move",
    "Problem",
    "ProjectedGradient",
    "Proximal",
    "ProximalAdam",
    "ProximalAdaptive",
    "ProximalMomentum",
    "Regularizer",
    "Solver",
    "State",
    "StepRule",
    "Sweep",
]
