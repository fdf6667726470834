"""Cumulative shares of opinion, by population, wave and threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._support.derivatives import check_constant, outside_inference_mode
from ..._support.devices import on_host
from ..._support.messages import InputError
from ..._support.tensors import ArrayLike, as_tensor
from ...grid import Grid, as_density
from .calendar import Calendar
from .people import People
from .relative_axis import RelativeAxis


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Observations:
    """The data set {M*(a, t; f0)}. Build one with `from_shares` or `read_table`.

    Tensors are float64 on the CPU. NaN marks a gap in `shares`, and pads the rows of `times`,
    `thresholds` and `sizes` at their ends, so each population has its own waves and thresholds.

    Attributes:
        shares: (populations, waves, thresholds), the share of people at or below each threshold.
        times: (populations, waves), rising.
        thresholds: (populations, thresholds), rising.
        sizes: (populations, waves), the effective number of respondents, where known.
        scale: the two ends of the opinion axis.
        initial: (populations, cells), densities on equal cells over `scale`. None where each
            population starts from its own first wave.
        start: (populations,), the time at which each population starts.
        grid: the grid of the solver that `fit` is to use. None lets `fit` choose.
        populations: a name for each population.
        answers: a label for each interval between thresholds, low to high, where all populations share them.
        calendar: how times map to dates, where the table had dates.
        panel: whether the same people answered every wave. None lets `fit` judge that from the waves.
        people: each person's answers, where the table says who is who.
        axis: how answers were placed on a log or standard axis. None where they stand as given.
        notes: how the table was understood, one sentence each.
    """

    shares: Tensor
    times: Tensor
    thresholds: Tensor
    sizes: Tensor | None
    scale: tuple[float, float]
    initial: Tensor | None
    start: Tensor
    grid: Grid | None
    populations: tuple[str, ...]
    answers: tuple[str, ...] | None = None
    calendar: Calendar | None = None
    panel: bool | None = None
    people: People | None = None
    axis: RelativeAxis | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        with outside_inference_mode():  # data that was made in it would be of no use to autograd later
            for name, value in vars(self).items():
                if isinstance(value, Tensor) and value.is_inference():
                    object.__setattr__(self, name, value.clone())

    @classmethod
    @on_host
    def from_shares(
        cls,
        shares: ArrayLike,
        times: ArrayLike,
        thresholds: ArrayLike,
        *,
        initial: ArrayLike | None = None,
        grid: Grid | None = None,
        scale: tuple[float, float] | None = None,
        sizes: ArrayLike | None = None,
        populations: Sequence[str] | None = None,
        panel: bool | None = None,
    ) -> "Observations":
        """Observations from arrays. They are constants: no derivative passes through them.

        Args:
            shares: (populations, waves, thresholds), or a list of one (waves, thresholds) array per
                population. NaN marks a gap.
            times, thresholds: one list for all populations, or one for each.
            initial: the densities at t = 0 on `grid`. Without it, each population starts from its first wave.
            grid: the grid to fit on.
            scale: the ends of the opinion axis, where no `grid` is given.
            sizes: respondents in each wave: a number, one list for all populations, or one for each.
            populations: their names.
            panel: True if the same people answered every wave, False for fresh samples.
        """
        check_constant(
            "Observations", shares=shares, times=times, thresholds=thresholds, initial=initial, sizes=sizes
        )
        values = _padded(shares, "shares")
        values = values[None] if values.ndim == 2 else values
        if values.ndim != 3 or not values.numel():
            raise InputError(f"shares must be (populations, waves, thresholds), not {tuple(values.shape)}.")
        count, waves, cuts = values.shape
        when, where = _rows(times, "times", count, waves), _rows(thresholds, "thresholds", count, cuts)
        people = None if sizes is None else _rows(sizes, "sizes", count, waves)
        names = tuple(map(str, range(1, count + 1) if populations is None else populations))
        if len(names) != count or len(set(names)) != count:
            raise InputError(f"populations must be {count} distinct names, one for each row of shares.")
        ends = _ends(grid, scale)
        _check(values, when, where, people, ends, names)
        if initial is not None:
            if grid is None:
                raise InputError("initial needs the grid that it lives on. Pass grid= as well.")
            initial = torch.atleast_2d(as_density(initial, grid, "initial")).detach().cpu().clone()
            if len(initial) not in (1, count):
                raise InputError(f"initial has {len(initial)} densities, but shares has {count} populations.")
            if (when < 0).any():
                raise InputError("times must not be negative, because initial holds at t = 0.")
            initial = initial.expand(count, -1)
        data = cls(
            shares=values.clamp(0, 1),
            times=when,
            thresholds=where,
            sizes=people,
            scale=ends,
            initial=initial,
            start=torch.zeros(count, dtype=torch.float64),
            grid=grid,
            populations=names,
            panel=None if panel is None else bool(panel),
        ).keep_waves(torch.ones(count, waves, dtype=torch.bool))
        if not data._changing:
            raise InputError(
                "shares must hold a wave after the start: change needs at least two points in time."
            )
        return data

    @property
    def waves(self) -> Tensor:
        """The number of waves of each population, as (populations,)."""
        return self.times.isfinite().sum(1)

    @property
    def _changing(self) -> list[int]:
        """The populations that have a wave after their start."""
        return (self.times > self.start[:, None]).any(1).nonzero()[:, 0].tolist()

    @on_host
    def keep_waves(self, keep: Tensor) -> "Observations":
        """Return the waves marked in `keep` (populations, waves). Populations left with none are dropped."""
        keep = torch.as_tensor(keep).cpu() & self.shares.isfinite().any(-1)
        order = (~keep).to(torch.int8).argsort(dim=1, stable=True)[:, : max(1, int(keep.sum(1).max()))]
        rows = torch.arange(len(keep))[:, None]
        times = self.times.where(keep, math.nan)[rows, order]
        return replace(
            self,
            shares=self.shares.where(keep[..., None], math.nan)[rows, order],
            times=times,
            sizes=None if self.sizes is None else self.sizes.where(keep, math.nan)[rows, order],
            start=times[:, 0] if self.initial is None else self.start,
            people=None if self.people is None else self.people._keep_waves(keep, order),
        ).keep_populations(keep.any(1).nonzero()[:, 0].tolist())

    @on_host
    def keep_populations(self, indices: Sequence[int] | Tensor) -> "Observations":
        """Return the populations at `indices`, in that order. An index may be repeated. A mask will do too."""
        rows = _indices(indices, len(self.populations))
        return replace(
            self,
            shares=self.shares[rows],
            times=self.times[rows],
            thresholds=self.thresholds[rows],
            sizes=None if self.sizes is None else self.sizes[rows],
            initial=None if self.initial is None else self.initial[rows],
            start=self.start[rows],
            populations=tuple(self.populations[i] for i in rows),
            people=None
            if self.people is None
            else self.people._keep_populations(rows, len(self.populations)),
        )

    def __repr__(self) -> str:
        count, waves, cuts = self.shares.shape
        return f"Observations({count} populations, up to {waves} waves and {cuts} thresholds, scale {self.scale})"


def _indices(indices: Sequence[int] | Tensor, count: int) -> list[int]:
    rows: list = [index.tolist() if isinstance(index, Tensor | np.generic) else index for index in indices]
    if len(rows) == count and all(isinstance(row, bool) for row in rows):
        return [place for place, kept in enumerate(rows) if kept]
    if not all(type(row) is int and -count <= row < count for row in rows):
        raise InputError(
            f"indices must be whole numbers below {count}, or a mask of that length, not {rows}."
        )
    return rows


def _padded(value: ArrayLike, name: str) -> Tensor:
    """Stack one array per population, padding the smaller ones with NaN."""
    if not isinstance(value, list | tuple) or not value:
        return as_tensor(value, name).detach().cpu().clone()
    parts = [as_tensor(part, name).detach().cpu() for part in value]
    if len({part.ndim for part in parts}) > 1:
        raise InputError(f"{name} must have the same number of axes for every population.")
    shape = np.max([part.shape for part in parts], axis=0).astype(int).tolist()
    stacked = torch.full((len(parts), *shape), math.nan, dtype=torch.float64)
    for row, part in enumerate(parts):
        stacked[row][tuple(map(slice, part.shape))] = part
    return stacked


def _rows(value: ArrayLike, name: str, count: int, length: int) -> Tensor:
    rows = _padded(value, name)
    if rows.shape not in ((), (length,), (count, length)):
        raise InputError(
            f"{name} must have shape ({length},) or ({count}, {length}) to match shares, not {tuple(rows.shape)}."
        )
    return rows.expand(count, length).clone()


def _ends(grid: Grid | None, scale: tuple[float, float] | None) -> tuple[float, float]:
    if grid is not None and scale is None:
        return grid.low, grid.high
    if grid is not None or scale is None:
        raise InputError("Pass either grid or scale, to say where the opinion axis ends.")
    if len(scale) != 2 or not -math.inf < scale[0] < scale[1] < math.inf:
        raise InputError(f"scale must be two finite numbers, low then high, not {scale}.")
    return float(scale[0]), float(scale[1])


def _check(
    shares: Tensor,
    times: Tensor,
    thresholds: Tensor,
    sizes: Tensor | None,
    scale: tuple[float, float],
    names: tuple[str, ...],
) -> None:
    seen = ~shares.isnan()
    slack = 1e-6  # rounding in shares that a float32 solver made
    falling = shares < shares.nan_to_num(0.0).cummax(-1).values - slack
    off_scale = (thresholds < scale[0]) | (thresholds > scale[1])
    faults = {
        "shares must lie in [0, 1]; divide percentages by 100": (shares < -slack) | (shares > 1 + slack),
        "shares are cumulative, so they must not fall as the threshold rises": falling,
        "shares must hold at least one value for each population": ~seen.flatten(1).any(1),
        "times must be finite wherever a share is given": seen.any(2) & ~times.isfinite(),
        "times must rise; sort the waves and pool those at one time": _not_rising(times),
        "thresholds must be finite wherever a share is given": seen.any(1) & ~thresholds.isfinite(),
        "thresholds must rise": _not_rising(thresholds),
        f"thresholds must lie on the scale from {scale[0]:g} to {scale[1]:g}": off_scale,
    }
    if sizes is not None:
        faults["sizes must be positive for every wave"] = seen.any(2) & ~(sizes.isfinite() & (sizes > 0))
    for rule, broken in faults.items():
        if broken.any():
            raise InputError(f"{rule} (see population {names[int(broken.nonzero()[0, 0])]!r}).")


def _not_rising(rows: Tensor) -> Tensor:
    return rows[:, 1:] <= rows.nan_to_num(-math.inf).cummax(1).values[:, :-1]


def check_observations(data: object) -> None:
    """Raise unless this is one `Observations`."""
    if not isinstance(data, Observations):
        raise TypeError("data must be Observations. Make them with read_table or Observations.from_shares.")
