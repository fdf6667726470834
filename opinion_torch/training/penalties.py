"""Penalties on a kernel's roughness, for `fit` and for a training loop."""

import math

import numpy as np
from torch import Tensor

from .._support.messages import InputError
from ..kernels.base import Kernel
from ..kernels.piecewise import PiecewiseConstantKernel

PENALTIES = ("smooth", "tv")
SLICES = 64  # A kernel without bins is cut this finely, or it could hide a spike inside one.
ROUNDING = 0.01  # Below this size, |jump| is rounded off so that it has a derivative.


def roughness(
    kernel: Kernel,
    max_distance: float | None = None,
    *,
    penalty: str = "tv",
    rate: float = 1.0,
    residuals: bool = False,
) -> Tensor:
    """Return the penalty Σ|Δθ / rate| for "tv", or Σ(Δθ / rate)² for "smooth", over the jumps Δθ between bins.

    Args:
        max_distance: a kernel without bins is averaged over 64 equal ones, up to this distance.
        rate: a typical size of θ. "tv" rounds |x| off to √(x² + 0.01²) − 0.01.
        residuals: return a number for each jump instead, for `GaussNewton`. Their squares sum to the penalty.

    Example:
        >>> import opinion_torch as ot
        >>> ot.roughness(ot.PiecewiseConstantKernel([0, 1, 2, 3], [3, 1, 2]), penalty="smooth").item()
        5.0
    """
    if penalty not in PENALTIES:
        raise InputError(f"penalty must be one of {', '.join(PENALTIES)}, not {penalty!r}.")
    if not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number, not {rate}.")
    if isinstance(kernel, PiecewiseConstantKernel):
        averages = kernel.averages(kernel.edges)
    elif max_distance is not None and 0 < max_distance < math.inf:
        averages = kernel.averages(np.linspace(0, max_distance, SLICES + 1))
    else:
        raise InputError(
            "A kernel without bins needs a positive max_distance=, such as the width of the grid."
        )
    jumps = averages.diff() / rate
    if penalty == "tv":
        jumps = jumps * ((jumps.square() + ROUNDING**2).sqrt() + ROUNDING).rsqrt()
    return jumps if residuals else jumps.square().sum(-1)
