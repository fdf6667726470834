"""Observations recast as prediction problems: from this start, predict these later shares."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._messages import InputError
from .._tensors import ArrayLike
from ..data.observations import Observations
from ..dynamics.linearize import linearize
from ..dynamics.solver import ForwardSolver
from ..dynamics.terms import Resets
from ..grid import Grid, regrid
from .densities import completed, interpolate, match

NOMINAL_SIZE = 1000.0  # stands in where sizes are unknown; the scatter of the residuals then sets the noise


@dataclass(frozen=True)
class Cases:
    """One row for each run of the solver.

    Attributes:
        population: (rows,), indices into the observations.
        thresholds: (rows, thresholds).
        first, first_size: the shares that each run starts from, and how many respondents gave them.
        initial: (rows, cells), the population's initial density, where that is known without error.
        shape: (rows, cells), for a run that starts after `initial`: the form that it has between thresholds.
        average: (rows, thresholds), the population's mean shares up to the start, which `Resets` draws from.
        elapsed, target, sizes: (rows, waves[, thresholds]), the waves to predict. NaN in `target` is a gap.
        panel: whether the same people answer every wave.
    """

    population: Tensor
    thresholds: Tensor
    first: Tensor
    first_size: Tensor
    average: Tensor
    elapsed: Tensor
    target: Tensor
    sizes: Tensor
    panel: bool
    initial: Tensor | None = None
    shape: Tensor | None = None

    @property
    def exact(self) -> bool:
        """Whether the runs start from `initial`, and not from a wave with its sampling noise."""
        return self.initial is not None and self.shape is None

    def density(self, grid: Grid, first: Tensor | None = None) -> Tensor:
        """The densities at the start, or what they would be with other `first` shares."""
        first = self.first if first is None else first
        if self.shape is not None:
            return match(first, self.thresholds, grid, self.shape)
        return (
            interpolate(first, self.thresholds, grid) if self.initial is None else regrid(self.initial, grid)
        )

    def base(self, solver: ForwardSolver) -> Tensor | None:
        """The densities that resets draw from, if they have no base of their own."""
        if not resets_to_average(solver):
            return None
        if self.initial is not None:
            return regrid(self.initial, solver.grid)
        return interpolate(self.average, self.thresholds, solver.grid)

    def predict(self, solver: ForwardSolver) -> Tensor:
        """The model's shares in the shape of `target`."""
        density = solver(self.density(solver.grid), self.elapsed, base=self.base(solver))
        return solver.grid.cdf(density, self.thresholds).cpu()

    def linearize(
        self, solver: ForwardSolver, extra_weights: ArrayLike = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The model's shares, their derivatives in the parameters, and those in `first` (none if `exact`)."""
        density, directions, count = self.density(solver.grid), None, 0
        if not self.exact:
            count, nudge = self.first.shape[1], 1e-6
            nudges = nudge * torch.eye(count, dtype=torch.float64)[:, None]
            above, below = (self.density(solver.grid, self.first + sign * nudges) for sign in (1, -1))
            directions = (above - below) / (2 * nudge)
        shares, jacobian = linearize(
            solver,
            density,
            self.elapsed,
            self.thresholds,
            base=self.base(solver),
            extra_weights=extra_weights,
            f0_directions=directions,
        )
        in_parameters, in_first = jacobian.cpu().split([jacobian.shape[-1] - count, count], dim=-1)
        return shares.cpu(), in_parameters, in_first


def resets_to_average(solver: ForwardSolver) -> bool:
    """Whether the model has resets whose base comes from the data."""
    return any(isinstance(term, Resets) and term.base is None for term in solver.terms)


def from_start(data: Observations) -> Cases:
    """Every wave from the population's start: its initial density, or else its first wave."""
    shares, thresholds = completed(data)
    sizes = _sizes(data)
    if data.initial is None:
        inside = data.shares[:, 0].isfinite() & (thresholds > data.scale[0]) & (thresholds < data.scale[1])
        if (poor := (inside.sum(1) < 2).nonzero()).numel():
            raise InputError(
                f"The first wave of population {data.populations[poor[0, 0]]!r} has fewer than two thresholds, as a "
                "yes/no poll does, so it cannot say how opinion is spread on either side. "
                "Give the initial distribution: --initial FILE, or --initial uniform if the threshold is not in the "
                "middle of the scale (in Python, initial=)."
            )
        first, later = shares[:, 0], slice(1, None)
    else:
        first, later = Grid(*data.scale, data.initial.shape[1]).cdf(data.initial, thresholds), slice(None)
    return Cases(
        population=torch.arange(len(shares)),
        thresholds=thresholds,
        first=first,
        first_size=sizes[:, 0],
        average=first,
        elapsed=(data.times - data.start[:, None]).nan_to_num(0.0)[:, later],
        target=data.shares[:, later],
        sizes=sizes[:, later],
        initial=data.initial,
        panel=bool(data.panel),
    )


def from_waves(data: Observations, origins: Tensor, solver: ForwardSolver) -> Cases:
    """From each wave marked in `origins` (populations, waves), the next wave. No later wave enters a row."""
    shares, thresholds = completed(data)
    sizes, (rows, waves) = _sizes(data), origins.nonzero().T
    following = (waves + 1).clamp(max=shares.shape[1] - 1)
    cases = Cases(
        population=rows,
        thresholds=thresholds[rows],
        first=shares[rows, waves],
        first_size=sizes[rows, waves],
        average=shares.cumsum(1)[rows, waves] / (waves[:, None] + 1),
        elapsed=(data.times[rows, following] - data.times[rows, waves]).nan_to_num(0.0)[:, None],
        target=data.shares[rows, following][:, None],
        sizes=sizes[rows, following][:, None],
        panel=bool(data.panel),
    )
    if data.initial is None:
        return cases
    with torch.no_grad():  # few thresholds say little of the form, so take that from the model's own run
        run = solver(regrid(data.initial, solver.grid), from_start(data).elapsed).cpu()
    return replace(cases, shape=run[rows, waves].clamp(min=0), initial=data.initial[rows])


def has_next(data: Observations) -> Tensor:
    """(populations, waves), true for every wave but each population's last."""
    return torch.arange(data.times.shape[1]) < data.waves[:, None] - 1


def training_cases(data: Observations, solver: ForwardSolver) -> Cases:
    """What a fit predicts: all waves from the start, or, where resets need the past average, each from the last."""
    cases = from_start(data)
    return (
        from_waves(data, has_next(data), solver)
        if data.initial is None and resets_to_average(solver)
        else cases
    )


def _sizes(data: Observations) -> Tensor:
    return torch.full_like(data.times, NOMINAL_SIZE) if data.sizes is None else data.sizes.nan_to_num(1.0)
