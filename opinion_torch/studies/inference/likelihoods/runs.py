"""A model's forecasts of the observed shares, and their derivatives."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....dynamics.linearize import linearize
from ....grid import regrid
from ....training.coupling import refuse_coupling
from ....training.data.densities import has_next
from ....training.data.forecasts import Forecasts
from ....training.data.observations import Observations
from ....training.losses import resets_to_average, steps_from_each_wave
from ...numerics.knots import Knots
from ..clock import wave_times
from ..densities import match
from ..folds import Fold
from ..model import Cache, Model, trainable
from ..response import NUDGE, NoiseMoves, View
from .multinomial import covariance


class Linear(NamedTuple):
    """The model's shares (rows, waves, thresholds), and their derivatives along one more axis."""

    shares: Tensor
    jacobian: Tensor
    initial_jacobian: Tensor


@dataclass(frozen=True, kw_only=True)
class Runs(Forecasts):
    """Forecasts with the model that makes them.

    Attributes:
        waves: the `wave_times` of each row's population.
        shape: (rows, cells), for a run that starts after `initial`: the form that it has between thresholds.
        knots: the few times at which to solve, if the waves are so many that they are interpolated.
    """

    model: Model
    waves: Tensor
    shape: Tensor | None = None
    knots: Knots | None = None
    _cache: Cache = field(default_factory=Cache, init=False)

    @property
    def exact(self) -> bool:
        """Whether the runs start from `initial`, and not from a wave with its sampling noise."""
        return self.initial is not None and self.shape is None

    @cached_property
    def start(self) -> Tensor:
        """(rows, cells), the densities at the start if answers had no error."""
        return self._density(self.first)

    @cached_property
    def base(self) -> Tensor | None:
        """The densities that resets draw from, if they have no base of their own."""
        if not resets_to_average(self.model.solver):
            return None
        return self.density(self.average, self.model.solver.grid)

    def first_root(self) -> Tensor:
        """(rows, thresholds, thresholds), a root of the covariance of `first` as a fresh sample."""
        return torch.linalg.cholesky(covariance(self.first, self.first_size))

    def predict(self) -> Tensor:
        """The model's shares in the shape of `target`."""
        return self._cache.recall("shares", self.model, self._predict)

    def baselines(self) -> dict[str, float]:
        """How many shares there are to predict, and the summed squared errors of two guesses that need no model."""
        guesses = {"no_change": self.first, "past_average": self.average}
        errors = {
            name: float((guess[:, None] - self.target).square().nansum()) for name, guess in guesses.items()
        }
        return {"count": int(self.seen.sum()), **errors}

    @torch.no_grad()
    def linearize(self, extra_weights: Tensor | None = None, initial_jacobian: bool = False) -> Linear:
        """Differentiate in the parameters and along `extra_weights`, and in `first` if asked and not `exact`."""
        if extra_weights is not None:
            return self._linearize(extra_weights, initial_jacobian)
        if initial_jacobian:
            self._cache.pop("linear", None)
        linear = self._cache.recall("linear", self.model, partial(self._linearize, None, initial_jacobian))
        self._cache.recall("shares", self.model, lambda: linear.shares)
        if initial_jacobian:
            return linear
        return linear._replace(initial_jacobian=linear.initial_jacobian[..., :0])

    @torch.no_grad()
    def opinions(self) -> Tensor:
        """(rows, cells), the densities of opinion at the start."""
        return self._opinions(self._view())[0].cpu()

    def _predict(self) -> Tensor:
        view = self._view()
        start, base = self._cache.recall("opinions", self.model.response, partial(self._opinions, view))
        density = self.model(start, self._passed(self._times(view)), base=base, start=self._age())
        shares = self._at_waves(view.shares(density).cpu(), view)
        return self.first[:, None] + shares if self._carries(view) else shares

    def _linearize(self, extra_weights: Tensor | None, initial_jacobian: bool) -> Linear:
        solver, clock, view = self.model.dynamics, self.model.clock, self._view()
        response, times, cuts = self.model.response, self._times(view), self.first.shape[1]
        noise = self._cache.recall("noise", response, partial(NoiseMoves, view, response, self._opinions))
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

    def _view(self) -> View:
        grid, response = self.model.solver.grid, self.model.response
        return self._cache.recall("view", response, partial(View, grid, self.thresholds, response))

    def _carries(self, view: View) -> bool:
        """Whether the first wave may hold more than its opinions explain. That part is taken to stay."""
        return view.below is not None and not self.exact

    def _times(self, view: View) -> Tensor:
        """Return the times to solve for: the waves or their knots, after a 0 if the first wave is carried."""
        times = self.elapsed if self.knots is None else self.knots.times
        return pad(times, (1, 0)) if self._carries(view) else times

    def _at_waves(self, values: Tensor, view: View) -> Tensor:
        """From (rows, `_times`, ...) to (rows, waves, ...); only the change, where the first wave is carried."""
        values = values[:, 1:] - values[:, :1] if self._carries(view) else values
        return values if self.knots is None else self.knots.interpolate(values)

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
        return self.density(shares, grid)


def from_start(model: Model, data: Observations) -> Runs:
    """Predict every wave from the population's start: its initial density, or else its first wave."""
    return Runs(model=model, waves=wave_times(data), **vars(Forecasts.from_start(data)))


def from_waves(model: Model, data: Observations, origins: Tensor) -> Runs:
    """Predict the next wave from each that `origins` (populations, waves) marks. No later wave enters a row."""
    refuse_coupling(model.solver, data, "predicting each wave from the one before")
    rows, waves = origins.nonzero().T
    runs = Runs(model=model, waves=wave_times(data)[rows], **vars(Forecasts.from_waves(data, origins)))
    if data.initial is None:
        return runs
    with torch.no_grad():  # few thresholds say little of the form, so take that from the model's own run
        run = model.from_start(regrid(data.initial, model.solver.grid), data, from_start(model, data).elapsed)
    return replace(runs, shape=run[rows, waves].clamp(min=0), initial=data.initial[rows])


def held_out_runs(model: Model, fold: Fold) -> Runs:
    """The runs that predict a fold's test data."""
    test, origins = fold.test, fold.origins
    runs = from_start(model, test) if origins is None else from_waves(model, test, origins)
    return replace(runs, target=runs.target.where(runs.elapsed[..., None] > 0, torch.nan))


def training_runs(model: Model, data: Observations) -> Runs:
    """Return the runs that a fit scores. They go from wave to wave if resets need the past average."""
    runs, one_ahead = from_start(model, data), steps_from_each_wave(model.solver, data)
    return from_waves(model, data, has_next(data)) if one_ahead else runs
