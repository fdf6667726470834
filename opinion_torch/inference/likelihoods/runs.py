"""Observations recast as runs of the solver: from this start, predict these later shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._messages import InputError, option
from ...data.observations import Observations
from ...dynamics.knots import Knots
from ...dynamics.linearize import linearize
from ...dynamics.solver import ForwardSolver
from ...dynamics.terms import Resets
from ...grid import Grid, regrid
from ..clock import wave_times
from ..densities import completed, has_next, interpolate, match, wave_sizes
from ..folds import Fold
from ..model import Model, trainable
from ..response import NUDGE, NoiseMoves, View
from .multinomial import covariance

Value = TypeVar("Value")


class Linear(NamedTuple):
    """The model's shares (rows, waves, thresholds), and their derivatives along one more axis."""

    shares: Tensor
    jacobian: Tensor
    initial_jacobian: Tensor


@dataclass(frozen=True)
class Runs:
    """One row for each run of the solver.

    Attributes:
        population: (rows,), indices into the observations.
        thresholds: (rows, thresholds).
        first, first_size: the shares that each run starts from, and how many respondents gave them.
        average: (rows, thresholds), the population's mean shares up to the start, which `Resets` draws from.
        waves, began: the population's `wave_times`, and (rows,) the table's time at the start of the run.
        elapsed, target, sizes: (rows, waves[, thresholds]), the waves to predict. NaN in `target` is a gap.
        initial: (rows, cells), the population's initial density, where that is known without error.
        shape: (rows, cells), for a run that starts after `initial`: the form that it has between thresholds.
        knots: the few times at which to solve, if the waves are so many that they are interpolated.
    """

    model: Model
    population: Tensor
    thresholds: Tensor
    first: Tensor
    first_size: Tensor
    average: Tensor
    waves: Tensor
    began: Tensor
    elapsed: Tensor
    target: Tensor
    sizes: Tensor
    initial: Tensor | None = None
    shape: Tensor | None = None
    knots: Knots | None = None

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
        return self._remembered("shares", self.model, self._predict)

    def plain_loss(self) -> Tensor:
        """The paper's: half the mean squared error."""
        return (self.predict()[self.seen] - self.target[self.seen]).square().mean() / 2

    def baselines(self) -> dict[str, float]:
        """How many shares there are to predict, and the summed squared errors of two guesses that need no model."""
        guesses = {"no_change": self.first, "past_average": self.average}
        errors = {
            name: float((guess[:, None] - self.target).square().nansum()) for name, guess in guesses.items()
        }
        return {"count": int(self.seen.sum()), **errors}

    @torch.no_grad()
    def linearize(self, extra_weights: Tensor | None = None, initial_jacobian: bool = False) -> Linear:
        """Derivatives in the parameters and then along `extra_weights`; and in `first`, if asked and not `exact`."""
        if extra_weights is not None:
            return self._linearize(extra_weights, initial_jacobian)
        if initial_jacobian:
            self._memory.pop("linear", None)
        linear = self._remembered("linear", self.model, partial(self._linearize, None, initial_jacobian))
        self._remembered("shares", self.model, lambda: linear.shares)
        return (
            linear if initial_jacobian else linear._replace(initial_jacobian=linear.initial_jacobian[..., :0])
        )

    @torch.no_grad()
    def opinions(self) -> Tensor:
        """(rows, cells), the densities of opinion at the start."""
        return self._opinions(self._view())[0].cpu()

    def _predict(self) -> Tensor:
        view = self._view()
        start, base = self._remembered("opinions", self.model.response, partial(self._opinions, view))
        density = self.model(start, self._passed(self._times(view)), base=base, start=self._age())
        shares = self._at_waves(view.shares(density).cpu(), view)
        return self.first[:, None] + shares if self._carries(view) else shares

    def _linearize(self, extra_weights: Tensor | None, initial_jacobian: bool) -> Linear:
        solver, clock, view = self.model.dynamics, self.model.clock, self._view()
        response, times, cuts = self.model.response, self._times(view), self.first.shape[1]
        noise = self._remembered("noise", response, partial(NoiseMoves.of, view, response, self._opinions))
        moves, count = noise.in_start, 0
        if initial_jacobian and not self.exact:
            nudges = NUDGE * torch.eye(count := cuts, dtype=torch.float64)[:, None]
            nudged = self.first + torch.cat([nudges, -nudges])
            above, below = view.opinions(self._density(nudged), nudged).chunk(2)
            moves = torch.cat([moves, ((above - below) / (2 * NUDGE)).to(moves)])
        paced = clock is not None and clock.pace.requires_grad
        found = linearize(
            solver,
            noise.start,
            self._passed(times),
            noise.readout,
            base=noise.base,
            extra_weights=extra_weights,
            f0_directions=moves,
            base_directions=None if noise.in_base is None else pad(noise.in_base, (0, 0, 0, 0, 0, count)),
            start=self._age(),
            in_times=paced,
        )
        wide, jacobian = (part.cpu() for part in found)
        (shares, *direct), jacobian = wide.split(cuts, -1), jacobian[:, :, :cuts]
        own = sum(parameter.numel() for parameter in trainable(solver))
        sizes = [own, 0 if extra_weights is None else len(extra_weights), len(direct), count, int(paced)]
        in_solver, in_extra, in_noise, in_start, in_pace = jacobian.split(sizes, -1)
        in_noise = in_noise + torch.stack(direct, -1) if direct else in_noise
        if clock is not None and paced:
            in_pace = in_pace * clock.spans(self.waves, self.began, times)[:, :, None, 1:]
        jacobian = torch.cat([in_solver, in_pace, in_noise, in_extra], -1)
        shares, jacobian, in_start = (self._at_waves(part, view) for part in (shares, jacobian, in_start))
        if self._carries(view):
            shares, in_start = self.first[:, None] + shares, in_start + torch.eye(cuts, count)
        return Linear(shares, jacobian, in_start)

    @cached_property
    def _memory(self) -> dict[str, tuple[object, Any]]:
        return {}

    def _remembered(self, name: str, part: nn.Module | None, work_out: Callable[[], Value]) -> Value:
        """Worked out anew only once that part of the model has changed. A search asks for much more than once."""
        if torch.is_grad_enabled():
            return work_out()
        values = [(p.tolist(), p.requires_grad) for p in part.parameters()] if part else []
        point = values, self.model.solver.max_step
        if name not in self._memory or self._memory[name][0] != point:
            self._memory[name] = point, work_out()
        return self._memory[name][1]

    def _view(self) -> View:
        response = self.model.response
        return self._remembered(
            "view", response, partial(View, self.model.solver.grid, self.thresholds, response)
        )

    def _carries(self, view: View) -> bool:
        """Whether the first wave may hold more than its opinions explain. That part is taken to stay."""
        return view.below is not None and not self.exact

    def _times(self, view: View) -> Tensor:
        """Those that the solver is asked for."""
        times = self.elapsed if self.knots is None else self.knots.times
        return pad(times, (1, 0)) if self._carries(view) else times

    def _at_waves(self, values: Tensor, view: View) -> Tensor:
        """From (rows, `_times`, ...) to (rows, waves, ...); only the change, where the first wave is carried."""
        values = values[:, 1:] - values[:, :1] if self._carries(view) else values
        return values if self.knots is None else self.knots.spread(values)

    def _passed(self, elapsed: Tensor) -> Tensor:
        return self.model.passed(self.waves, self.began, elapsed)

    def _age(self) -> Tensor:
        """How long each population has run, on the solver's clock, when its row starts."""
        first = self.waves[:, 0]
        return self.model.passed(self.waves, first, (self.began - first)[:, None])[:, 0].detach()

    def _opinions(self, view: View) -> tuple[Tensor, Tensor | None]:
        start = self.start if self.exact else view.opinions(self.start, self.first)
        known = self.base is None or self.initial is not None
        return start, self.base if known else view.opinions(self.base, self.average)  # type: ignore[arg-type]

    def _density(self, shares: Tensor) -> Tensor:
        grid = self.model.solver.grid
        if self.shape is not None:
            return match(shares, self.thresholds, grid, self.shape)
        if self.initial is not None:
            return regrid(self.initial, grid)
        return interpolate(shares, self.thresholds, grid)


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
                "yes/no poll does, and two answers cannot show a kernel: they do not say how far apart people are. "
                f"Only if you know how opinion was spread at the start, give that as a table in {option.initial}."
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
        waves=wave_times(data),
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
        waves=wave_times(data)[rows],
        elapsed=(data.times[rows, following] - data.times[rows, waves]).nan_to_num(0.0)[:, None],
        target=data.shares[rows, following][:, None],
        sizes=sizes[rows, following][:, None],
    )
    if data.initial is None:
        return runs
    with torch.no_grad():  # few thresholds say little of the form, so take that from the model's own run
        run = model.from_start(regrid(data.initial, model.solver.grid), data, from_start(model, data).elapsed)
    return replace(runs, shape=run[rows, waves].clamp(min=0), initial=data.initial[rows])


def held_out_runs(model: Model, fold: Fold) -> Runs:
    """The runs that predict a fold's test data."""
    runs = (
        from_start(model, fold.test) if fold.origins is None else from_waves(model, fold.test, fold.origins)
    )
    return replace(runs, target=runs.target.where(runs.elapsed[..., None] > 0, torch.nan))


def training_runs(model: Model, data: Observations) -> Runs:
    """What a fit predicts: all waves from the start, or, where resets need the past average, each from the last."""
    runs, one_ahead = from_start(model, data), data.initial is None and resets_to_average(model.solver)
    return from_waves(model, data, has_next(data)) if one_ahead else runs
