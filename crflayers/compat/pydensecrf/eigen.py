"""pydensecrf wraps Eigen's matrices; here they are plain arrays."""

import numpy as np
from numpy.typing import ArrayLike

MatrixXf = VectorXf = np.ndarray


def matrixXf(m: ArrayLike) -> np.ndarray:
    return np.array(m, np.float32, order="F")


vectorXf = matrixXf
