"""Parameters as one vector, and linear least squares under bounds."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.optimize import lsq_linear, nnls
from torch import Tensor


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Return a detached copy of all entries."""
    parts = [tensor.detach().reshape(-1) for tensor in tensors]
    return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)


@torch.no_grad()
def assign(params: Sequence[Tensor], vector: Tensor) -> None:
    """Copy `vector` into the parameters. Unlike `vector_to_parameters`, this shares no memory with it."""
    for param, part in zip(params, vector.split([param.numel() for param in params])):
        param.copy_(part.reshape(param.shape))


def is_signed(param: Tensor) -> bool:
    """Tell whether its module has marked it as one of either sign, to which no bound at zero applies."""
    return getattr(param, "_signed", False)


def bounded_least_squares(
    matrix: np.ndarray, target: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the x within the bounds that minimises ‖matrix·x − target‖, by an exact active-set method."""
    if np.isinf(lower).all() and np.isinf(upper).all():
        return np.linalg.lstsq(matrix, target, rcond=None)[0]
    if np.isfinite(lower).all():  # NNLS is many times faster, and upper bounds are seldom reached
        x = lower + nnls(matrix, target - matrix @ lower, maxiter=50 * len(lower))[0]
        if (x <= upper).all():
            return x
    size = np.linalg.norm(target) or 1.0  # the tolerance is absolute
    found = lsq_linear(matrix / size, target / size, (lower, upper), method="bvls", tol=1e-14)
    return found.x.clip(lower, upper)
