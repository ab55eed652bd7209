"""Energy terms. Those exported here go in the `terms` of DenseCRF, ChainCRF, TreeCRF and PairwiseMRF.

So does any differentiable function or module from (..., nodes, labels) marginals to one energy per model.
"""

from .cooccurrence import CoOccurrence
from .dictionary import NearestCounts, NearestWord
from .graph import Factors
from .measurements import AreaPrior, LinearMeasurements, PoissonCounts
from .weights import MeanMapWeight

__all__ = [
    "AreaPrior",
    "CoOccurrence",
    "Factors",
    "LinearMeasurements",
    "MeanMapWeight",
    "NearestCounts",
    "NearestWord",
    "PoissonCounts",
]
