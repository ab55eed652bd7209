"""Solvers by name."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from .annealing import Annealing
from .base import Solver
from .bethe import BetheAccelerated, BetheMD, BetheRDA
from .cccp import ConcaveConvex
from .dc import DCEigen, DCMax, DCMin
from .frank_wolfe import ConvexFrankWolfe, EntropicFrankWolfe, EuclideanFrankWolfe, FrankWolfe, MeanField
from .projected import ADMM, ConvexQP, Fista, MirrorDescent, ProjectedGradient
from .proximal import Proximal, ProximalAdam, ProximalAdaptive, ProximalMomentum
from .sequential import Sweep

SOLVERS: dict[str, Callable[..., Solver]] = {
    "mf": MeanField,
    "damped_mf": partial(MeanField, step=0.5),
    "efw": EntropicFrankWolfe,
    "l2fw": EuclideanFrankWolfe,
    "fw": FrankWolfe,
    "convex_fw": ConvexFrankWolfe,
    "cccp": ConcaveConvex,
    "prox": Proximal,
    "prox_adaptive": ProximalAdaptive,
    "prox_momentum": ProximalMomentum,
    "prox_adam": ProximalAdam,
    "sweep": Sweep,
    "pgd": ProjectedGradient,
    "fista": Fista,
    "mirror": MirrorDescent,
    "admm": ADMM,
    "anneal": Annealing,
    "dc_max": DCMax,
    "dc_min": DCMin,
    "dc_ev": DCEigen,
    "convex_qp": ConvexQP,
    "bethe_rda": BetheRDA,
    "bethe_md": BetheMD,
    "bethe_accelerated": BetheAccelerated,
}

SolverSpec = str | Mapping[str, Any] | Solver


def as_solver(solver: SolverSpec) -> Solver:
    """From a name, a mapping such as {"name": "efw", "regularization": 0.3}, or a Solver."""
    if isinstance(solver, Solver):
        return solver
    options = dict(solver) if isinstance(solver, Mapping) else {"name": solver}
    name = options.pop("name", None)
    if not isinstance(name, str) or name not in SOLVERS:
        raise ValueError(f"unknown solver {name!r}; choose from {', '.join(SOLVERS)}")
    known = [option for option in inspect.signature(SOLVERS[name]).parameters if option not in ("device", "dtype")]
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"solver {name} has no option {unknown[0]!r}; it takes {', '.join(known) or 'none'}")
    try:
        return SOLVERS[name](**options)
    except TypeError as error:
        raise ValueError(f"bad options {options} for solver {name}: {error}") from None


def as_dense_solver(spec: SolverSpec) -> Solver:
    solver = as_solver(spec)
    if solver.needs_sparse_graph:
        name = next((name for name, kind in SOLVERS.items() if kind is type(solver)), type(solver).__name__)
        raise ValueError(f"{name} cannot run on a dense CRF: {solver.needs_sparse_graph}")
    return solver
