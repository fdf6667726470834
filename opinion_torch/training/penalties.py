"""Penalties on a kernel's roughness, for `fit` and for a training loop."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.messages import InputError
from ..grid import Grid
from ..kernels.base import Kernel
from ..kernels.common import BaseKernel
from ..kernels.compare import axis_of
from ..kernels.groups import GroupKernel
from ..kernels.pairs import PairKernel
from ..kernels.piecewise import PiecewiseConstantKernel

PENALTIES = ("smooth", "tv")
SLICES = 64  # A kernel without bins is cut this finely, or it could hide a spike inside one.
ROUNDING = 0.01  # Below this size, |jump| is rounded off so that it has a derivative.


def roughness(
    kernel: BaseKernel,
    max_distance: float | None = None,
    *,
    penalty: str = "tv",
    rate: float = 1.0,
    residuals: bool = False,
) -> Tensor:
    """Return the penalty Σ|Δθ / rate| for "tv", or Σ(Δθ / rate)² for "smooth", over the jumps Δθ between bins.

    For θ(x, y) it is the mean penalty along x plus that along y, on the axis of the kernel's solver. For groups it is
    the sum over their kernels. A batch has a penalty for each row.

    Args:
        max_distance: a kernel without bins is averaged over 64 equal ones, up to this distance.
        rate: a typical size of θ. "tv" rounds |x| off to √(x² + 0.01²) − 0.01.
        residuals: return a number for each jump instead, for `GaussNewton`. Their squares sum to the penalty.

    Examples:
        >>> import opinion_torch as ot
        >>> ot.roughness(ot.PiecewiseConstantKernel([0, 1, 2, 3], [3, 1, 2]), penalty="smooth").item()
        5.0
    """
    if penalty not in PENALTIES:
        raise InputError(f"penalty must be one of {', '.join(PENALTIES)}, not {penalty!r}.")
    if not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number, not {rate}.")
    members = kernel._members if isinstance(kernel, GroupKernel) else [kernel]
    parts = []
    for member in dict.fromkeys(member for member in members if member is not None):
        jumps, lines = _jumps(member, max_distance)
        jumps = jumps / rate
        if penalty == "tv":
            jumps = jumps * ((jumps.square() + ROUNDING**2).sqrt() + ROUNDING).rsqrt()
        parts.append(jumps / math.sqrt(lines))
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    jumps = torch.cat([part.expand(*batch, -1) for part in parts] or [kernel._like], -1)
    return jumps if residuals else jumps.square().sum(-1)


def _jumps(kernel: BaseKernel, max_distance: float | None) -> tuple[Tensor, int]:
    """Return the jumps between neighbouring bins, and the number of parallel lines that they lie along."""
    if isinstance(kernel, PairKernel):
        averages = kernel.weights(Grid(*axis_of(kernel), SLICES))
        return torch.cat([averages.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1), SLICES
    if not isinstance(kernel, Kernel):
        raise TypeError("kernel must be a Kernel, a PairKernel or a GroupKernel, such as solver.kernel.")
    if isinstance(kernel, PiecewiseConstantKernel):
        return kernel.averages(kernel.edges).diff(), 1
    if max_distance is None or not 0 < max_distance < math.inf:
        raise InputError(
            "A kernel without bins needs a positive max_distance=, such as the width of the grid."
        )
    return kernel.averages(np.linspace(0, max_distance, SLICES + 1)).diff(), 1
