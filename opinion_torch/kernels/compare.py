"""The distance between two kernels."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import largest
from ..grid import Grid
from .base import Kernel, check_no_batch
from .common import BaseKernel
from .groups import GroupKernel, table_of
from .pairs import PairKernel
from .piecewise import PiecewiseConstantKernel
from .steps import StepKernel


@torch.no_grad()
def relative_error(
    kernel: BaseKernel, truth: BaseKernel, max_distance: float | None = None, *, grid: Grid | None = None
) -> float:
    """Return ‖θ − θ*‖ / ‖θ*‖ in L² over distances up to `max_distance`, by default as far as either reaches.

    For two binned kernels with the same edges it is by default the paper's ‖Θ − Θ*‖ / ‖Θ*‖.
    If either is a `PairKernel` or a `GroupKernel`, the norm is over all pairs of groups and of opinions on the axis of
    `grid`. By default that is the axis of the last solver that was given either, or else the paper's (−1, 1).
    The error is a plain number, with no derivative.
    """
    if any(isinstance(one, PairKernel | GroupKernel) for one in (kernel, truth)):
        x, y = opinions_on(axis_of(kernel, truth) if grid is None else (grid.low, grid.high))
        near = (x[:, None] - y).abs() <= (max_distance or math.inf)
        values, wanted = (table_of(one, x, y, "relative_error").cpu() * near for one in (kernel, truth))
        if len({len(values), len(wanted)} - {1}) > 1:
            raise InputError(f"kernel has {len(values)} groups, but truth has {len(wanted)}.")
        values, wanted = torch.broadcast_tensors(values, wanted)
    elif (
        max_distance is None
        and isinstance(kernel, PiecewiseConstantKernel)
        and isinstance(truth, PiecewiseConstantKernel)
        and kernel._has_closed_form
        and truth._has_closed_form
        and kernel.edges.tolist() == truth.edges.tolist()
    ):
        values, wanted = kernel.values.data, truth.values.data
    else:
        reach = max(reach_of(kernel), reach_of(truth)) if max_distance is None else max_distance
        if not 0 < reach < math.inf:
            raise InputError("Give max_distance= as a positive number. A kernel that has no end needs it.")
        r = (np.arange(4000) + 0.5) * reach / 4000
        values, wanted = kernel(r), truth(r)
    if isinstance(kernel, Kernel) and isinstance(truth, Kernel):
        check_no_batch(values.shape[:-1] or wanted.shape[:-1], "relative_error")
    if not wanted.any():
        raise InputError("truth is zero everywhere, so an error relative to it has no meaning.")
    return float((values.to(wanted) - wanted).norm() / wanted.norm())


def check_truth(truth: object) -> None:
    """Raise unless this is a kernel to compare with, or None."""
    if not isinstance(truth, BaseKernel | None):
        raise TypeError(
            "truth must be a Kernel. To use a function, return it from the forward of a subclass."
        )


def axis_of(*kernels: BaseKernel | None) -> tuple[float, float]:
    """Return the ends of the grid of a solver that was given one of the kernels, or else the paper's."""
    for kernel in kernels:
        check_truth(kernel)
    return next((kernel._axis for kernel in kernels if kernel is not None and kernel._axis), (-1.0, 1.0))


def opinions_on(axis: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Return listeners and speakers, evenly spread. Their numbers differ, so that their distances do not repeat."""
    x, y = (torch.from_numpy(axis[0] + (np.arange(n) + 0.5) / n * (axis[1] - axis[0])) for n in (97, 101))
    return x, y


def reach_of(kernel: BaseKernel) -> float:
    """Return the kernel's `support`. A step kernel with a changed `forward` has none, so return its last jump."""
    support = getattr(kernel, "support", math.inf)
    if support == math.inf and isinstance(kernel, StepKernel):
        return largest(kernel._jumps()) or math.inf
    return support
