"""Kernels with two learnable parameters each."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support.batches import batch_of, common_batch, for_each_row
from .._support.derivatives import between
from .._support.messages import InputError
from .._support.tensors import ArrayLike, check_finite, extremes, largest, peek
from ..grid import Grid
from .arguments import copy_of, copy_of_number
from .base import Kernel
from .steps import StepKernel, hat_mass


class ConfidenceBoundKernel(StepKernel):
    """The Deffuant–Weisbuch kernel: θ(r) = rate for |r| < bound, else 0.

    Both numbers are learnable, and each may be a batch of numbers.

    Returns:
        Called with distances, θ at each, in their shape.

    Examples:
        >>> import opinion_torch as ot
        >>> ot.ConfidenceBoundKernel(bound=2, rate=0.5)([1, 3]).tolist()
        [0.5, 0.0]
    """

    nonnegative = ("bound", "rate")
    _units: ClassVar = {"bound": (0, 1), "rate": (-1, 0)}
    _jumps_at = "bound"

    def __init__(self, bound: ArrayLike = 0.5, rate: ArrayLike = 1.0) -> None:
        super().__init__()
        self.bound = nn.Parameter(copy_of_numbers(bound, "bound"))
        self.rate = nn.Parameter(copy_of_numbers(rate, "rate"))
        common_batch(bound=batch_of(self.bound), rate=batch_of(self.rate))
        self._copied_from(bound=bound, rate=rate)

    def forward(self, r: Tensor) -> Tensor:
        return for_each_row(self.rate, r.ndim) * (r < for_each_row(self.bound, r.ndim))

    def _exact_weights(self, grid: Grid) -> Tensor:
        return for_each_row(self.rate, 1) * hat_mass(for_each_row(self.bound, 0), grid)

    def _exact_averages(self, edges: Tensor) -> Tensor:
        within = between(for_each_row(self.bound, 1), edges[:-1], edges[1:]) - edges[:-1]
        return for_each_row(self.rate, 1) * (within / edges.diff())

    def _jumps(self) -> Tensor:
        return for_each_row(self.bound, 0)[..., None]

    @torch.no_grad()
    def _moves_jump(self) -> bool:
        # A jump elsewhere shows as a step between close distances that is far larger than the one at the bound.
        bound = self.bound.detach()
        near = 100 * torch.finfo(bound.dtype).eps
        before, after = self(bound * self._tensor([1 - near, 1 + near])).unbind(-1)
        theta = self(bound * self._tensor(np.linspace(0, 4, 257)))
        return largest(theta.diff().abs()) > largest(0.2 * theta) + largest((before - after).abs())


class PowerLawKernel(Kernel):
    """The kernel θ(r) = rate · (1 + |r| / scale)^(−exponent). `rate` and `exponent` are learnable.

    `scale` is fixed: it is the distance below which the power law levels off. Each may be a batch of numbers.

    Returns:
        Called with distances, θ at each, in their shape.

    Examples:
        >>> import opinion_torch as ot
        >>> round(ot.PowerLawKernel(exponent=2, rate=1, scale=1)(1).item(), 6)
        0.25
    """

    nonnegative = ("exponent", "rate")
    _units: ClassVar = {"exponent": (0, 0), "rate": (-1, 0)}
    scale: Tensor

    def __init__(self, exponent: ArrayLike = 1.0, rate: ArrayLike = 1.0, *, scale: ArrayLike = 0.1) -> None:
        super().__init__()
        self.exponent = nn.Parameter(copy_of_numbers(exponent, "exponent"))
        self.rate = nn.Parameter(copy_of_numbers(rate, "rate"))
        self.register_buffer("scale", copy_of_positive(scale, "scale"))
        common_batch(exponent=batch_of(self.exponent), rate=batch_of(self.rate), scale=batch_of(self.scale))
        self._copied_from(exponent=exponent, rate=rate, scale=scale)

    def forward(self, r: Tensor) -> Tensor:
        rate, exponent, scale = (
            for_each_row(part, r.ndim) for part in (self.rate, self.exponent, self.scale)
        )
        return rate * torch.exp(-exponent * torch.log1p(r / scale))


def copy_of_numbers(value: ArrayLike, name: str) -> Tensor:
    """Return a copy of an argument that is one finite number, or a batch of them."""
    numbers = copy_of(value, name)
    if numbers.ndim != 1 or len(numbers) < 2:
        return copy_of_number(value, name)
    check_finite(numbers, name)
    return numbers


def copy_of_positive(value: ArrayLike, name: str) -> Tensor:
    """Return `copy_of_numbers` that must be above zero."""
    numbers = copy_of_numbers(value, name)
    if peek(numbers) is not None and extremes(numbers)[0] <= 0:
        raise InputError(f"{name} must be a positive number, not {value}.")
    return numbers
