"""Observations recast as runs of the solver: from this start, predict these later shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._messages import InputError, option
from ...data.observations import Observations
from ...dynamics.linearize import linearize
from ...dynamics.solver import ForwardSolver
from ...dynamics.terms import Resets
from ...grid import Grid, regrid
from ..model import Model
from .densities import completed, interpolate, match
from .multinomial import covariance, wave_sizes

NUDGE = 1e-6  # of a share, for a central difference


class Linear(NamedTuple):
    """The model's shares (rows, waves, thresholds), and their derivatives along one more axis."""

    shares: Tensor
    in_parameters: Tensor
    in_first: Tensor


@dataclass(frozen=True)
class Runs:
    """One row for each run of the solver.

    Attributes:
        population: (rows,), indices into the observations.
        thresholds: (rows, thresholds).
        first, first_size: the shares that each run starts from, and how many respondents gave them.
        average: (rows, thresholds), the population's mean shares up to the start, which `Resets` draws from.
        elapsed, target, sizes: (rows, waves[, thresholds]), the waves to predict. NaN in `target` is a gap.
        initial: (rows, cells), the population's initial density, where that is known without error.
        shape: (rows, cells), for a run that starts after `initial`: the form that it has between thresholds.
    """

    model: Model
    population: Tensor
    thresholds: Tensor
    first: Tensor
    first_size: Tensor
    average: Tensor
    elapsed: Tensor
    target: Tensor
    sizes: Tensor
    initial: Tensor | None = None
    shape: Tensor | None = None

    @property
    def exact(self) -> bool:
        """Whether the runs start from `initial`, and not from a wave with its sampling noise."""
        return self.initial is not None and self.shape is None

    @cached_property
    def seen(self) -> Tensor:
        return self.target.isfinite()

    @cached_property
    def start(self) -> Tensor:
        """(rows, cells), the densities at the start."""
        return self._density(self.first)

    @cached_property
    def base(self) -> Tensor | None:
        """The densities that resets draw from, if they have no base of their own."""
        if not resets_to_average(self.model.solver):
            return None
        return replace(self, shape=None)._density(self.average)

    def first_root(self) -> Tensor:
        """(rows, thresholds, thresholds), a root of the covariance of `first` as a fresh sample."""
        return torch.linalg.cholesky(covariance(self.first, self.first_size))

    def predict(self) -> Tensor:
        """The model's shares in the shape of `target`."""
        solver = self.model.solver
        return solver.grid.cdf(solver(self.start, self.elapsed, base=self.base), self.thresholds).cpu()

    def linearize(self, extra_weights: Tensor | None = None, in_first: bool = False) -> Linear:
        """Derivatives in the parameters and then along `extra_weights`; and in `first`, if asked and not `exact`."""
        count, moves = 0, None
        if in_first and not self.exact:
            nudges = NUDGE * torch.eye(count := self.first.shape[1], dtype=torch.float64)[:, None]
            moves = (self._density(self.first + nudges) - self._density(self.first - nudges)) / (2 * NUDGE)
        given = (self.model.solver, self.start, self.elapsed, self.thresholds)
        shares, slopes = linearize(*given, base=self.base, extra_weights=extra_weights, f0_directions=moves)
        return Linear(shares.cpu(), *slopes.cpu().split([slopes.shape[-1] - count, count], dim=-1))

    def _density(self, shares: Tensor) -> Tensor:
        grid = self.model.solver.grid
        if self.shape is not None:
            return match(shares, self.thresholds, grid, self.shape)
        return (
            interpolate(shares, self.thresholds, grid) if self.initial is None else regrid(self.initial, grid)
        )


def resets_to_average(solver: ForwardSolver) -> bool:
    """Whether the model has resets whose base comes from the data."""
    return any(isinstance(term, Resets) and term.base is None for term in solver.terms)


def from_start(model: Model, data: Observations) -> Runs:
    """Every wave from the population's start: its initial density, or else its first wave."""
    shares, thresholds = completed(data)
    sizes = wave_sizes(data)
    if data.initial is None:
        inside = data.shares[:, 0].isfinite() & (thresholds > data.scale[0]) & (thresholds < data.scale[1])
        if (poor := (inside.sum(1) < 2).nonzero()).numel():
            raise InputError(
                f"The first wave of population {data.populations[poor[0, 0]]!r} has fewer than two thresholds, as a "
                "yes/no poll does, so it cannot say how opinion is spread on either side. "
                f"Give the initial distribution with {option.initial}: a table, or {option('initial', 'uniform')} "
                "if the threshold is not in the middle of the scale."
            )
        first, later = shares[:, 0], slice(1, None)
    else:
        first, later = Grid(*data.scale, data.initial.shape[1]).cdf(data.initial, thresholds), slice(None)
    return Runs(
        model=model,
        population=torch.arange(len(shares)),
        thresholds=thresholds,
        first=first,
        first_size=sizes[:, 0],
        average=first,
        elapsed=(data.times - data.start[:, None]).nan_to_num(0.0)[:, later],
        target=data.shares[:, later],
        sizes=sizes[:, later],
        initial=data.initial,
    )


def from_waves(model: Model, data: Observations, origins: Tensor) -> Runs:
    """From each wave marked in `origins` (populations, waves), the next wave. No later wave enters a row."""
    shares, thresholds = completed(data)
    sizes, (rows, waves) = wave_sizes(data), origins.nonzero().T
    following = (waves + 1).clamp(max=shares.shape[1] - 1)
    runs = Runs(
        model=model,
        population=rows,
        thresholds=thresholds[rows],
        first=shares[rows, waves],
        first_size=sizes[rows, waves],
        average=shares.cumsum(1)[rows, waves] / (waves[:, None] + 1),
        elapsed=(data.times[rows, following] - data.times[rows, waves]).nan_to_num(0.0)[:, None],
        target=data.shares[rows, following][:, None],
        sizes=sizes[rows, following][:, None],
    )
    if data.initial is None:
        return runs
    with torch.no_grad():  # few thresholds say little of the form, so take that from the model's own run
        run = model.solver(regrid(data.initial, model.solver.grid), from_start(model, data).elapsed).cpu()
    return replace(runs, shape=run[rows, waves].clamp(min=0), initial=data.initial[rows])


def has_next(data: Observations) -> Tensor:
    """(populations, waves), true for every wave but each population's last."""
    return torch.arange(data.times.shape[1]) < data.waves[:, None] - 1


def training_runs(model: Model, data: Observations) -> Runs:
    """What a fit predicts: all waves from the start, or, where resets need the past average, each from the last."""
    runs, one_ahead = from_start(model, data), data.initial is None and resets_to_average(model.solver)
    return from_waves(model, data, has_next(data)) if one_ahead else runs
