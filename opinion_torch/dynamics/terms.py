"""Optional terms beside the kernel. Each adds A·f + b to ∂f/∂t, with A tridiagonal."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from .._messages import InputError
from .._tensors import ArrayLike, as_tensor, check_nonnegative
from ..grid import Grid, regrid
from ..kernels.base import Bounded, scalar_parameter


class Term(Bounded):
    """A term that is proportional to its first parameter."""

    @property
    def strength(self) -> Tensor:
        """That parameter."""
        return getattr(self, next(iter(self._units)))

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        """A and b per unit of `strength`: the bands (3, cells), and the source in the shape of `base`.

        The bands multiply the cell to the left, the cell itself and the cell to the right.
        """
        raise NotImplementedError

    def _slopes(self, grid: Grid, base: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The derivatives of A and b in each parameter, in the order of `_units`."""
        return [self(grid, base)]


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


class Anchor(Term):
    """∂f/∂t = ∂/∂x [rate · (x − position) · f]: everyone is pulled toward one position.

    The mean closes its gap to `position` as exp(−rate · t), exactly if that lies between the centres of the
    end cells. Opinion that reaches an end of the axis stays there. Mass hops only toward the position, which
    is the least blur that keeps f ≥ 0: a diffusion of rate·|x − position|·dx/2.

    Args:
        rate: the fraction of the gap that is closed per unit of time.
        position: on the opinion axis.
    """

    nonnegative = ("rate",)
    _units: ClassVar = {"rate": (-1, 0), "position": (0, 1)}

    def __init__(self, rate: float = 0.0, position: float = 0.0) -> None:
        super().__init__()
        self.rate = scalar_parameter(rate, "rate")
        self.position = scalar_parameter(position, "position")
        self._check()

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        # Each cell moves at the speed of its centre, not of its edges, which makes the mean exact.
        gap = self._gap(grid, base)
        right, left = (gap.abs() + gap) / 2, (gap.abs() - gap) / 2
        return _hops(right[:-1], left[1:], grid.cells), torch.zeros_like(base)

    def _slopes(self, grid: Grid, base: Tensor) -> list[tuple[Tensor, Tensor]]:
        sign, half = self._gap(grid, base).sign(), self.rate.to(base) / (2 * grid.dx)
        in_position = _hops(half * (sign[:-1] + 1), half * (sign[1:] - 1), grid.cells)
        return [self(grid, base), (in_position, torch.zeros_like(base))]

    def _gap(self, grid: Grid, base: Tensor) -> Tensor:
        """From each cell's centre to the position, in cells."""
        return (self.position.to(base) - grid.centers.to(base)) / grid.dx


TERMS: dict[str, type[Term]] = {"resets": Resets, "diffusion": Diffusion, "drift": Drift, "anchor": Anchor}


def _hops(right: Tensor, left: Tensor, cells: int) -> Tensor:
    """The bands of mass hopping to the next cell at these rates, and never past an end."""
    pad = nn.functional.pad
    right, left = right.expand(cells - 1), left.expand(cells - 1)
    return torch.stack([pad(right, (1, 0)), -pad(right, (0, 1)) - pad(left, (1, 0)), pad(left, (0, 1))])
