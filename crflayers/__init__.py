from .layers.dense import DenseCRF
from .layers.kernels import *
from .ops import *
