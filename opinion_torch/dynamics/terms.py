"""Optional terms beside the kernel. Each adds A·f + b to ∂f/∂t, with A tridiagonal."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from .._messages import InputError
from .._tensors import ArrayLike, as_tensor, check_nonnegative
from ..grid import Grid, regrid
from ..kernels.base import Bounded, scalar_parameter


class Term(Bounded):
    """A term that is proportional to its one parameter."""

    @property
    def strength(self) -> Tensor:
        """That parameter."""
        return getattr(self, next(iter(self._units)))

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        """A and b per unit of `strength`: the bands (3, cells), and the source in the shape of `base`.

        The bands multiply the cell to the left, the cell itself and the cell to the right.
        """
        raise NotImplementedError


class Resets(Term):
    """∂f/∂t = rate · (base − f): people redraw their opinion from a base distribution.

    Args:
        rate: redraws per person and unit of time.
        base: heights on any number of equal cells over the opinion axis. By default each population has
            its own: its initial density in the solver, and the average of its earlier waves in a fit.
    """

    nonnegative = ("rate",)
    _units: ClassVar = {"rate": (-1, 0)}
    base: Tensor | None

    def __init__(self, rate: float = 0.0, base: ArrayLike | None = None) -> None:
        super().__init__()
        self.rate = scalar_parameter(rate, "rate")
        if base is not None:
            base = as_tensor(base, "base").detach().clone()
            check_nonnegative(base, "base")
            if base.ndim != 1 or len(base) < 3 or not base.any():
                raise InputError("base must be one list of three or more heights, not all zero.")
        self.register_buffer("base", base)
        self._check()

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        if self.base is not None:
            base = grid.normalize(regrid(self.base.to(base), grid)).expand_as(base)
        return nn.functional.pad(-base.new_ones(1, grid.cells), (0, 0, 1, 1)), base


class Diffusion(Term):
    """∂f/∂t = coefficient · ∂²f/∂x², with no flux through the ends of the axis."""

    nonnegative = ("coefficient",)
    _units: ClassVar = {"coefficient": (-1, 2)}

    def __init__(self, coefficient: float = 0.0) -> None:
        super().__init__()
        self.coefficient = scalar_parameter(coefficient, "coefficient")
        self._check()

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        rate = base.new_full((), grid.dx**-2)
        return _hops(rate, rate, grid.cells), torch.zeros_like(base)


class Drift(Term):
    """∂f/∂t = −velocity · ∂f/∂x. Opinion that reaches an end of the axis stays there.

    Upwind differences keep f ≥ 0, at the price of a diffusion of |velocity|·dx/2.
    """

    _units: ClassVar = {"velocity": (-1, 1)}

    def __init__(self, velocity: float = 0.0) -> None:
        super().__init__()
        self.velocity = scalar_parameter(velocity, "velocity")

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        # At zero velocity this is the central difference, so a fit can leave zero in either direction.
        sign = self.velocity.detach().sign().to(base)
        right, left = (sign + 1) / (2 * grid.dx), (sign - 1) / (2 * grid.dx)
        return _hops(right, left, grid.cells), torch.zeros_like(base)


TERMS: dict[str, type[Term]] = {"resets": Resets, "diffusion": Diffusion, "drift": Drift}


def _hops(right: Tensor, left: Tensor, cells: int) -> Tensor:
    """The bands of mass hopping to the next cell at these rates, and never past an end."""
    pad = nn.functional.pad
    right, left = right.expand(cells - 1), left.expand(cells - 1)
    return torch.stack([pad(right, (1, 0)), -pad(right, (0, 1)) - pad(left, (1, 0)), pad(left, (0, 1))])
