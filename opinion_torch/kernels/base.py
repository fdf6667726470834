"""What every kernel shares: symmetry, and the step from θ(r) to grid weights."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._messages import InputError
from .._tensors import ArrayLike, as_tensor, check_nonnegative, peek
from ..grid import Grid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Bounded(nn.Module):
    """A module with parameters that must stay at or above zero.

    Attributes:
        nonnegative: the names of those parameters.
    """

    nonnegative: ClassVar[tuple[str, ...]] = ()
    # The powers of time and of opinion in each parameter's unit. With them a fit is the same in any units.
    _units: ClassVar[dict[str, tuple[int, int]]] = {}

    @torch.no_grad()
    def project_(self) -> None:
        """Move negative parameters back to zero. Call it after each step of an optimizer without bounds."""
        for name in self.nonnegative:
            getattr(self, name).clamp_(min=0)

    def extra_repr(self) -> str:
        values = ((name, peek(getattr(self, name))) for name in self._units)
        return ", ".join(
            f"{name}={np.round(value.tolist(), 6).tolist()}" for name, value in values if value is not None
        )

    def _check(self) -> None:
        for name in self.nonnegative:
            if not hasattr(self, name):
                raise InputError(
                    f'nonnegative must be a tuple of parameter names, like ("rate",), not {self.nonnegative!r}.'
                )
            cure = "If an optimizer moved it there, call solver.project_() after each step."
            check_nonnegative(getattr(self, name), f"{type(self).__name__}: {name}", cure)


def scalar_parameter(value: ArrayLike, name: str) -> nn.Parameter:
    """One finite number as a float64 parameter."""
    number = as_tensor(value, name).detach()
    if number.numel() != 1 or not number.isfinite():
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return nn.Parameter(number.reshape(()).clone())


class Kernel(Bounded):
    """The rate θ(r) ≥ 0 at which two people whose opinions differ by r meet and agree.

    A subclass defines `forward(r)`, which sees only r ≥ 0, and lists in `nonnegative` the parameters
    that `fit` must keep at or above zero. It then works with every backend and optimizer.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> class Tent(ot.Kernel):
        ...     def forward(self, r):
        ...         return (1 - r).clamp(min=0)
        >>> Tent()([-0.25, 2]).tolist()
        [0.75, 0.0]
    """

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Follows .to(), so that a kernel without parameters has a dtype and a device too.
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def __call__(self, r: ArrayLike) -> Tensor:
        return super().__call__(as_tensor(r, "r", next(self.parameters(), self._anchor)).abs())

    @property
    def support(self) -> float:
        """A distance beyond which θ and its derivatives are zero. The solver skips pairs further apart."""
        return math.inf

    def weights(self, grid: Grid) -> Tensor:
        """(cells,), the rate of two cells d apart: the average of θ under a hat of half-width dx at d·dx."""
        self._check()
        return self._weights(grid)

    def averages(self, edges: ArrayLike) -> Tensor:
        """The average of θ between each two neighbouring `edges`."""
        edges = self._tensor(edges, "edges")
        count = math.ceil(1024 / len(edges))
        midpoints = self._tensor((np.arange(count) + 0.5) / count)
        return self._sample(edges[:-1, None] + edges.diff()[:, None] * midpoints).mean(-1)

    def _weights(self, grid: Grid) -> Tensor:
        nodes, weights = self._tensor((_NODES + 1) / 2), self._tensor(_WEIGHTS / 2)
        values = self._sample((self._tensor(np.arange(grid.cells))[:, None] + nodes) * grid.dx)
        outer_half, inner_half = values @ (weights * (1 - nodes)), values @ (weights * nodes)
        return outer_half + torch.cat([outer_half[:1], inner_half[:-1]])

    def _sample(self, r: Tensor) -> Tensor:
        values = self(r.flatten())
        name = f"{type(self).__name__}.forward(r)"
        if not isinstance(values, Tensor) or values.shape != (r.numel(),):
            raise InputError(f"{name} must return a tensor of the same shape as r.")
        check_nonnegative(
            values, name, "End it with a softplus or an exp, or list its rates in `nonnegative`."
        )
        return self._tensor(values).reshape(r.shape)

    def _tensor(self, value: ArrayLike, name: str = "r") -> Tensor:
        device = next(self.parameters(), self._anchor).device
        return as_tensor(value, name).to(device, self._anchor.dtype)


def hat_mass(radius: Tensor, grid: Grid) -> Tensor:
    """(..., cells), the weights of the kernel that is 1 for |r| < radius. Exact, and smooth in `radius`."""
    apart = torch.arange(grid.cells, dtype=radius.dtype, device=radius.device)
    reach = radius[..., None] / grid.dx
    upper, lower = (reach - apart).clamp(-1, 1), (-reach - apart).clamp(-1, 1)
    return (upper - upper * upper.abs() / 2) - (lower - lower * lower.abs() / 2)
