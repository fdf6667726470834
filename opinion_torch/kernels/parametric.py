"""Kernels of two parameters."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from .._derivatives import between
from .._devices import home_of
from .._messages import InputError
from .._tensors import ArrayLike, largest
from ..grid import Grid
from .base import Kernel, hat_mass


class ConfidenceBoundKernel(Kernel):
    """θ(r) = rate for |r| < bound, else 0: the Deffuant–Weisbuch model. Both numbers are learnable.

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
    bound: nn.Parameter
    rate: nn.Parameter

    def __init__(self, bound: float = 0.5, rate: float = 1.0) -> None:
        super().__init__()
        self._keep_number("bound", bound)
        self._keep_number("rate", rate)
        self._settle(home_of(bound, rate))

    def forward(self, r: Tensor) -> Tensor:
        return self._linked("rate") * (r < self.bound)

    @property
    def support(self) -> float:
        return largest(self.bound) or super().support

    def averages(self, edges: ArrayLike) -> Tensor:
        edges = self._tensor(edges, "edges")
        within = between(self._linked("bound"), edges[:-1], edges[1:]) - edges[:-1]
        return self._linked("rate") * (within / edges.diff())

    def _weights(self, grid: Grid) -> Tensor:
        return self._linked("rate") * hat_mass(self._linked("bound"), grid)


class PowerLawKernel(Kernel):
    """θ(r) = rate · (1 + |r| / scale)^(−exponent). `rate` and `exponent` are learnable.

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
    exponent: nn.Parameter
    rate: nn.Parameter
    scale: Tensor

    def __init__(self, exponent: float = 1.0, rate: float = 1.0, *, scale: float = 0.1) -> None:
        super().__init__()
        if not 0 < scale < math.inf:
            raise InputError(f"scale must be a positive distance, not {scale}.")
        self._keep_number("exponent", exponent)
        self._keep_number("rate", rate)
        self._keep_number("scale", scale, learnable=False)
        self._settle(home_of(exponent, rate, scale))

    def forward(self, r: Tensor) -> Tensor:
        rate, exponent, scale = map(self._linked, ("rate", "exponent", "scale"))
        return rate * torch.exp(-exponent * torch.log1p(r / scale))
