"""This module measures the distance between two kernels."""

import math

import numpy as np
import torch

from .._support.messages import InputError
from .._support.tensors import largest
from .base import Kernel
from .piecewise import PiecewiseConstantKernel
from .steps import StepKernel


@torch.no_grad()
def relative_error(kernel: Kernel, truth: Kernel, max_distance: float | None = None) -> float:
    """Return ‖θ − θ*‖ / ‖θ*‖ in L² over distances up to `max_distance`, by default as far as either reaches.

    For two binned kernels with the same edges it is by default the paper's ‖Θ − Θ*‖ / ‖Θ*‖.
    It is a plain number, with no derivative.
    """
    if (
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
    if not wanted.any():
        raise InputError("truth is zero everywhere, so an error relative to it has no meaning.")
    return float((values.to(wanted) - wanted).norm() / wanted.norm())


def reach_of(kernel: Kernel) -> float:
    """Return the kernel's `support`, or the last jump of a step kernel whose changed `forward` has hidden that."""
    if kernel.support == math.inf and isinstance(kernel, StepKernel):
        return largest(kernel._jumps()) or math.inf
    return kernel.support
