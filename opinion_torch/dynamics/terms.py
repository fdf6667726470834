"""Terms are optional additions to ∂f/∂t. The built-in ones add A·f + b, with A tridiagonal."""

# The built-in terms have a `forward` of their own, with other arguments than that of `Term`.
# mypy: disable-error-code="override"

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor, nn

from .._support.messages import InputError
from .._support.tensors import ArrayLike, check_nonnegative
from ..grid import Grid, regrid
from ..kernels.arguments import copy_of, copy_of_number
from ..kernels.bounded import Bounded
from ..kernels.overrides import computes_as


class Term(Bounded):
    """An addition to ∂f/∂t, which may be nonlinear in f, depend on time, or be a network.

    A subclass defines `forward(density, time, grid)`, and lists in `nonnegative` the parameters that must stay
    at or above zero. It runs in plain torch, and the solver converts it in place to the kernel's dtype.
    `Resets`, `Diffusion`, `Drift` and `Anchor` are terms too; their `forward` gives a matrix instead, which
    lets them run compiled.

    Args:
        density: f, (populations, cells).
        time: t, (populations, 1), counted from f0 unless the solver is given a `start`.
        grid: the solver's.

    Returns:
        The addition, in the shape of `density`. It must sum to zero over the cells.

    Examples:
        >>> import opinion_torch as ot
        >>> class Campaign(ot.Term):
        ...     def forward(self, density, time, grid):
        ...         return 2 * time * (grid.uniform(0.5, 1).to(density) - density)
        >>> grid, nobody = ot.Grid(0, 1, 20), ot.ConfidenceBoundKernel(rate=0)
        >>> density = ot.ForwardSolver(nobody, grid, terms=[Campaign()])(grid.uniform(0, 0.5), [1.0])
        >>> round(grid.cdf(density, [0.5]).item(), 3)  # exp(−t²) are not yet won over
        0.368
    """

    def forward(self, density: Tensor, time: Tensor, grid: Grid) -> Tensor:
        """Return the addition to ∂f/∂t."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(density, time, grid).")


class LinearTerm(Term):
    """A term strength · (A·f + b) with A tridiagonal, which both backends take as a matrix."""

    @property
    def strength(self) -> Tensor:
        """The first parameter, to which the term is proportional."""
        return getattr(self, next(iter(self._units)))

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        """Return A and b per unit of `strength`: the bands (3, cells), and the source in the shape of `base`.

        The bands multiply the cell to the left, the cell itself and the cell to the right.
        """
        raise NotImplementedError

    @property
    def _has_closed_form(self) -> bool:
        """Whether `_derivatives` holds, which needs a built-in term with no subclass or hook."""
        return type(self) in TERMS.values() and computes_as(self, type(self))

    def _derivatives(self, grid: Grid, base: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the derivatives of A and b in each parameter, in the order of `_units`."""
        return [self(grid, base)]


class Resets(LinearTerm):
    """The term rate · (base − f): people redraw their opinion from a base distribution.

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
        self.rate = nn.Parameter(copy_of_number(rate, "rate"))
        heights = None if base is None else copy_of(base, "base")
        if heights is not None:
            check_nonnegative(heights, "base")
            if heights.ndim != 1 or len(heights) < 3 or not heights.any():
                raise InputError("base must be one list of three or more heights, not all zero.")
        self.register_buffer("base", heights)
        self._copied_from(rate=rate, base=base)

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        if self.base is not None:
            base = grid.normalize(regrid(self.base.to(base), grid)).expand_as(base)
        return nn.functional.pad(-base.new_ones(1, grid.cells), (0, 0, 1, 1)), base


class Diffusion(LinearTerm):
    """The term coefficient · ∂²f/∂x², with no flux through the ends of the axis."""

    nonnegative = ("coefficient",)
    _units: ClassVar = {"coefficient": (-1, 2)}

    def __init__(self, coefficient: float = 0.0) -> None:
        super().__init__()
        self.coefficient = nn.Parameter(copy_of_number(coefficient, "coefficient"))
        self._copied_from(coefficient=coefficient)

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        rate = base.new_full((), grid.dx**-2)
        return _hops(rate, rate, grid.cells), torch.zeros_like(base)


class Drift(LinearTerm):
    """The term −velocity · ∂f/∂x. Opinion that reaches an end of the axis stays there.

    Upwind differences keep f ≥ 0, at the price of a diffusion of |velocity|·dx/2.
    """

    _units: ClassVar = {"velocity": (-1, 1)}

    def __init__(self, velocity: float = 0.0) -> None:
        super().__init__()
        self.velocity = nn.Parameter(copy_of_number(velocity, "velocity"))
        self._copied_from(velocity=velocity)

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        # At zero velocity this is the central difference, so a fit can leave zero in either direction.
        sign = self.velocity.detach().sign().to(base)
        right, left = (sign + 1) / (2 * grid.dx), (sign - 1) / (2 * grid.dx)
        return _hops(right, left, grid.cells), torch.zeros_like(base)


class Anchor(LinearTerm):
    """The term ∂/∂x [rate · (x − position) · f]: everyone is pulled toward one position.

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
        self.rate = nn.Parameter(copy_of_number(rate, "rate"))
        self.position = nn.Parameter(copy_of_number(position, "position"))
        self._copied_from(rate=rate, position=position)

    def forward(self, grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
        # Each cell moves at the speed of its centre, not of its edges, which makes the mean exact.
        gap = self._gap(grid, base)
        right, left = (gap.abs() + gap) / 2, (gap.abs() - gap) / 2
        return _hops(right[:-1], left[1:], grid.cells), torch.zeros_like(base)

    def _derivatives(self, grid: Grid, base: Tensor) -> list[tuple[Tensor, Tensor]]:
        sign, half = self._gap(grid, base).sign(), self.rate.to(base) / (2 * grid.dx)
        in_position = _hops(half * (sign[:-1] + 1), half * (sign[1:] - 1), grid.cells)
        return [self(grid, base), (in_position, torch.zeros_like(base))]

    def _gap(self, grid: Grid, base: Tensor) -> Tensor:
        """Return the distance from each cell's centre to the position, in cells."""
        return (self.position.to(base) - grid._centers(base)) / grid.dx


TERMS: dict[str, type[LinearTerm]] = {
    "resets": Resets,
    "diffusion": Diffusion,
    "drift": Drift,
    "anchor": Anchor,
}


def as_terms(terms: Term | Iterable[Term], dtype: torch.dtype) -> list[Term]:
    """Check that these are terms, and convert those that the user wrote to `dtype` in place."""
    terms = [terms] if isinstance(terms, Term) else list(terms)
    if not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be instances of Resets, Diffusion, Drift, Anchor or a subclass of Term.")
    return [term if isinstance(term, LinearTerm) else term.to(dtype) for term in terms]


def add_up(terms: list[LinearTerm], grid: Grid, base: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bands and the source of all these terms together."""
    bands, source = base.new_zeros(3, grid.cells), torch.zeros_like(base)
    for term in terms:
        unit_bands, unit_source = term(grid, base)
        with term._computing():
            strength = term.strength
        bands, source = bands + strength * unit_bands, source + strength * unit_source
    return bands, source


def _hops(right: Tensor, left: Tensor, cells: int) -> Tensor:
    """Return the bands of mass hopping to the next cell at these rates, and never past an end."""
    pad = nn.functional.pad
    right, left = right.expand(cells - 1), left.expand(cells - 1)
    return torch.stack([pad(right, (1, 0)), -pad(right, (0, 1)) - pad(left, (1, 0)), pad(left, (0, 1))])
