"""Observations recast as runs of the solver: from this start, predict these later shares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._messages import InputError, option
from ...data.observations import Observations
from ...dynamics.linearize import linearize
from ...dynamics.solver import ForwardSolver
from ...dynamics.terms import Resets
from ...grid import Grid, regrid
from ..model import Model, trainable
from ..response import Response, View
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
        began, age: (rows,), the table's time at the start, and how long the population has run by then.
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
    began: Tensor
    age: Tensor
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
        """(rows, cells), the densities at the start if answers had no error."""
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
        return self._predict(self.model.response)[0]

    def plain_loss(self) -> Tensor:
        """The paper's: half the mean squared error."""
        return (self.predict()[self.seen] - self.target[self.seen]).square().mean() / 2

    def linearize(self, extra_weights: Tensor | None = None, in_first: bool = False) -> Linear:
        """Derivatives in the parameters and then along `extra_weights`; and in `first`, if asked and not `exact`."""
        solver, response = self.model.dynamics, self.model.response
        with torch.no_grad():
            view, count, moves = self._view(response), 0, None
            if in_first and not self.exact:
                nudges = NUDGE * torch.eye(count := self.first.shape[1], dtype=torch.float64)[:, None]
                nudged = self.first + torch.cat([nudges, -nudges])
                above, below = view.opinions(self._density(nudged), nudged).chunk(2)
                moves = (above - below) / (2 * NUDGE)
            start, base = self._opinions(view)
            clock, times = self.model.clock, self._times(view)
            given = (solver, start, self.model.passed(self.began, times), view.shares)
        paced = clock is not None and clock.pace.requires_grad
        options: dict = {
            "base": base,
            "extra_weights": extra_weights,
            "f0_directions": moves,
            "start": self._age(),
        }
        shares, slopes = (part.cpu() for part in linearize(*given, **options, in_times=paced))
        in_pace = slopes[..., :0]
        if clock is not None and paced:
            spans = clock.spans(self.began[:, None], self.began[:, None] + times)
            slopes, in_pace = slopes[..., :-1], slopes[..., -1:] * spans[:, :, None, 1:]
        if self._carries(view):
            shares, slopes, in_pace = (
                self.first[:, None] + _since_start(shares),
                _since_start(slopes),
                in_pace[:, 1:],
            )
            slopes[..., slopes.shape[-1] - count :] += torch.eye(shares.shape[-1], count)
        own = sum(parameter.numel() for parameter in trainable(solver))
        in_solver, in_extra, in_start = slopes.tensor_split([own, slopes.shape[-1] - count], dim=-1)
        return Linear(
            shares, torch.cat([in_solver, *self._response_slopes(shares), in_pace, in_extra], -1), in_start
        )

    @torch.no_grad()
    def opinions(self) -> Tensor:
        """(rows, cells), the densities of opinion at the start."""
        return self._opinions(self._view(self.model.response))[0].cpu()

    def _predict(self, *responses: Response | None) -> list[Tensor]:
        """Under each of these, in one run of the solver."""
        views, count = [self._view(response) for response in responses], len(responses)
        starts, bases = zip(*map(self._opinions, views))
        densities = self.model(
            torch.cat(starts),
            self.began.repeat(count),
            self._times(views[0]).repeat(count, 1),
            base=None if bases[0] is None else torch.cat(bases),
            start=self._age().repeat(count),
        )
        found = [view.shares(part).cpu() for view, part in zip(views, densities.chunk(count))]
        return [self.first[:, None] + _since_start(x) for x in found] if self._carries(views[0]) else found

    @torch.no_grad()
    def _response_slopes(self, shares: Tensor) -> Iterator[Tensor]:
        """By differences, since each parameter acts on the start, the base and the answers at once."""
        response, nudged, nudges = self.model.response, [], []
        for name, parameter in response.named_parameters() if response else ():
            if response and parameter.requires_grad:
                nudged.append(response.copy())
                nudges.append(NUDGE * response.bounds(name)[1])
                nudged[-1].get_parameter(name).add_(nudges[-1])
        # Each run costs a device two transfers. On the CPU a larger run would only come nearer to `max_work`.
        batches = [nudged] if nudged and self.model.solver._offloaded_to else [[one] for one in nudged]
        for moved, nudge in zip((part for batch in batches for part in self._predict(*batch)), nudges):
            yield (moved - shares)[..., None] / nudge

    def _view(self, response: Response | None) -> View:
        return View(self.model.solver.grid, self.thresholds, response)

    def _carries(self, view: View) -> bool:
        """Whether the first wave may hold more than its opinions explain. That part is taken to stay."""
        return view.below is not None and not self.exact

    def _times(self, view: View) -> Tensor:
        return pad(self.elapsed, (1, 0)) if self._carries(view) else self.elapsed

    def _age(self) -> Tensor:
        return self.model.passed(self.began - self.age, self.age[:, None])[:, 0].detach()

    def _opinions(self, view: View) -> tuple[Tensor, Tensor | None]:
        start = self.start if self.exact else view.opinions(self.start, self.first)
        known = self.base is None or self.initial is not None
        return start, self.base if known else view.opinions(self.base, self.average)  # type: ignore[arg-type]

    def _density(self, shares: Tensor) -> Tensor:
        grid = self.model.solver.grid
        if self.shape is not None:
            return match(shares, self.thresholds, grid, self.shape)
        return (
            interpolate(shares, self.thresholds, grid) if self.initial is None else regrid(self.initial, grid)
        )


def _since_start(values: Tensor) -> Tensor:
    return values[:, 1:] - values[:, :1]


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
        began=data.start,
        age=torch.zeros_like(data.start),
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
        began=data.times[rows, waves],
        age=data.times[rows, waves] - data.start[rows],
        elapsed=(data.times[rows, following] - data.times[rows, waves]).nan_to_num(0.0)[:, None],
        target=data.shares[rows, following][:, None],
        sizes=sizes[rows, following][:, None],
    )
    if data.initial is None:
        return runs
    with torch.no_grad():  # few thresholds say little of the form, so take that from the model's own run
        run = model(
            regrid(data.initial, model.solver.grid), data.start, from_start(model, data).elapsed
        ).cpu()
    return replace(runs, shape=run[rows, waves].clamp(min=0), initial=data.initial[rows])


def initial_densities(runs: Runs, data: Observations) -> Tensor:
    """(populations, cells), the opinions that each population starts from in a fit with these runs."""
    return (runs if runs.base is None else from_start(runs.model, data)).opinions()


def has_next(data: Observations) -> Tensor:
    """(populations, waves), true for every wave but each population's last."""
    return torch.arange(data.times.shape[1]) < data.waves[:, None] - 1


def training_runs(model: Model, data: Observations) -> Runs:
    """What a fit predicts: all waves from the start, or, where resets need the past average, each from the last."""
    runs, one_ahead = from_start(model, data), data.initial is None and resets_to_average(model.solver)
    return from_waves(model, data, has_next(data)) if one_ahead else runs
