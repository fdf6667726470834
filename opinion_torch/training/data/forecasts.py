"""Observations recast as forecasts: from this start, predict these later shares."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._support.messages import InputError, option
from ...grid import Grid, regrid
from .densities import completed, interpolate, wave_sizes
from .observations import Observations


@dataclass(frozen=True, kw_only=True)
class Forecasts:
    """The start and the targets of each run of the solver, one to a row.

    Attributes:
        population: (rows,), indices into the observations.
        thresholds: (rows, thresholds).
        first, first_size: the shares that each run starts from, and how many respondents gave them.
        average: (rows, thresholds), the population's mean shares up to the start, which `Resets` draws from.
        began: (rows,), the table's time at the start of the run.
        elapsed, target, sizes: (rows, waves[, thresholds]), the waves to predict. NaN in `target` is a gap.
        initial: (rows, cells), the population's initial density, where that is known without error.
    """

    population: Tensor
    thresholds: Tensor
    first: Tensor
    first_size: Tensor
    average: Tensor
    began: Tensor
    elapsed: Tensor
    target: Tensor
    sizes: Tensor
    initial: Tensor | None = None

    @staticmethod
    def from_start(data: Observations) -> "Forecasts":
        """Predict every wave from the population's start: its initial density, or else its first wave."""
        shares, thresholds = completed(data)
        sizes = wave_sizes(data)
        if data.initial is None:
            _check_first_waves(data, thresholds)
            first, later = shares[:, 0], slice(1, None)
        else:
            first, later = Grid(*data.scale, data.initial.shape[1]).cdf(data.initial, thresholds), slice(None)
        return Forecasts(
            population=torch.arange(len(shares)),
            thresholds=thresholds,
            first=first,
            first_size=sizes[:, 0],
            average=first,
            began=data.start,
            elapsed=(data.times - data.start[:, None]).nan_to_num(0.0)[:, later],
            target=data.shares[:, later],
            sizes=sizes[:, later],
            initial=data.initial,
        )

    @staticmethod
    def from_waves(data: Observations, origins: Tensor) -> "Forecasts":
        """Predict the next wave from each that `origins` (populations, waves) marks. No later wave enters a row."""
        shares, thresholds = completed(data)
        sizes, (rows, waves) = wave_sizes(data), origins.nonzero().T
        following = (waves + 1).clamp(max=shares.shape[1] - 1)
        return Forecasts(
            population=rows,
            thresholds=thresholds[rows],
            first=shares[rows, waves],
            first_size=sizes[rows, waves],
            average=shares.cumsum(1)[rows, waves] / (waves[:, None] + 1),
            began=data.times[rows, waves],
            elapsed=(data.times[rows, following] - data.times[rows, waves]).nan_to_num(0.0)[:, None],
            target=data.shares[rows, following][:, None],
            sizes=sizes[rows, following][:, None],
        )

    @cached_property
    def seen(self) -> Tensor:
        """True wherever `target` has no gap."""
        return self.target.isfinite()

    def density(self, shares: Tensor, grid: Grid) -> Tensor:
        """Return the densities (rows, cells) behind `first` or `average`. A known initial density stands for both."""
        return (
            interpolate(shares, self.thresholds, grid) if self.initial is None else regrid(self.initial, grid)
        )

    def loss(self, predicted: Tensor) -> Tensor:
        """Return the paper's loss, half the mean squared error, for shares (..., rows, waves, thresholds)."""
        return (predicted[..., self.seen] - self.target[self.seen]).square().mean() / 2


def _check_first_waves(data: Observations, thresholds: Tensor) -> None:
    inside = data.shares[:, 0].isfinite() & (thresholds > data.scale[0]) & (thresholds < data.scale[1])
    if (poor := (inside.sum(1) < 2).nonzero()).numel():
        raise InputError(
            f"The first wave of population {data.populations[poor[0, 0]]!r} has fewer than two thresholds, as a "
            "yes/no poll does, and two answers cannot show a kernel: they do not say how far apart people are. "
            f"Only if you know how opinion was spread at the start, give that as a table in {option.initial}."
        )
