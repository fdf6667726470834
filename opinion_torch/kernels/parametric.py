"""These kernels have two learnable parameters each."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support.derivatives import between
from .._support.messages import InputError
from .._support.tensors import largest
from ..grid import Grid
from .arguments import copy_of_number
from .base import Kernel
from .steps import StepKernel, hat_mass


class ConfidenceBoundKernel(StepKernel):
    """This is the Deffuant–Weisbuch kernel: θ(r) = rate for |r| < bound, else 0. Both numbers are learnable.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> ot.ConfidenceBoundKernel(bound=2, rate=0.5)([1, 3]).tolist()
        [0.5, 0.0]
    """

    nonnegative = ("bound", "rate")
    _units: ClassVar = {"bound": (0, 1), "rate": (-1, 0)}
    _jumps_at = "bound"

    def __init__(self, bound: float = 0.5, rate: float = 1.0) -> None:
        super().__init__()
        self.bound = nn.Parameter(copy_of_number(bound, "bound"))
        self.rate = nn.Parameter(copy_of_number(rate, "rate"))
        self._copied_from(bound=bound, rate=rate)

    def forward(self, r: Tensor) -> Tensor:
        return self.rate * (r < self.bound)

    def _exact_weights(self, grid: Grid) -> Tensor:
        return self.rate * hat_mass(self.bound, grid)

    def _exact_averages(self, edges: Tensor) -> Tensor:
        within = between(self.bound, edges[:-1], edges[1:]) - edges[:-1]
        return self.rate * (within / edges.diff())

    def _jumps(self) -> Tensor:
        return self.bound[None]

    @torch.no_grad()
    def _moves_jump(self) -> bool:
        # A jump elsewhere shows as a step between close distances that is far larger than the one at the bound.
        bound = self.bound.detach()
        near = 100 * torch.finfo(bound.dtype).eps
        before, after = self(bound * self._tensor([1 - near, 1 + near]))
        theta = self(bound * self._tensor(np.linspace(0, 4, 257)))
        return largest(theta.diff().abs()) > largest(0.2 * theta) + largest((before - after).abs())


class PowerLawKernel(Kernel):
    """This kernel is θ(r) = rate · (1 + |r| / scale)^(−exponent). `rate` and `exponent` are learnable.

    `scale` is fixed: it is the distance below which the power law levels off.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> round(ot.PowerLawKernel(exponent=2, rate=1, scale=1)(1).item(), 6)
        0.25
    """

    nonnegative = ("exponent", "rate")
    _units: ClassVar = {"exponent": (0, 0), "rate": (-1, 0)}
    scale: Tensor

    def __init__(self, exponent: float = 1.0, rate: float = 1.0, *, scale: float = 0.1) -> None:
        super().__init__()
        if not 0 < scale < math.inf:
            raise InputError(f"scale must be a positive distance, not {scale}.")
        self.exponent = nn.Parameter(copy_of_number(exponent, "exponent"))
        self.rate = nn.Parameter(copy_of_number(rate, "rate"))
        self.register_buffer("scale", copy_of_number(scale, "scale"))
        self._copied_from(exponent=exponent, rate=rate, scale=scale)

    def forward(self, r: Tensor) -> Tensor:
        return self.rate * torch.exp(-self.exponent * torch.log1p(r / self.scale))
