"""Data that holds only shares. The default loss is the paper's least squares."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....._support.messages import InputError
from .....dynamics.equation import choose_step
from .....dynamics.terms import TERMS, Anchor, LinearTerm, Term
from .....training.data.observations import Observations
from .....training.losses import resets_to_average
from ....numerics.knots import Knots
from ...densities import answers_per_wave
from ...folds import Fold
from ...model import COMPROMISE, NOISE, Model, new_term
from ...response import Response
from ...robust import FEWEST_CLUSTERS, MANY_POPULATIONS
from ...scales import Scales
from ..base import ANCHOR_ALONE, FINE, NO_CHANGE, TERMS_ALONE, HeldOut, Likelihood, Objective
from ..runs import Runs, held_out_runs, training_runs
from .objective import ShareObjective, Weights

# A series of more polls than this is interpolated from so many steps of the solver.
MANY_WAVES, LONG_SERIES_STEPS = 150, 32
# Response noise is estimated from this many answers, with this many respondents an answer. Fewer answers give a
# wave's mean and spread and little else, and with fewer respondents the form of a wave is mostly chance.
FEWEST_ANSWERS, FEWEST_RESPONDENTS = 5, 10
FEW_ANSWERS = 7  # with up to this many, the shares do not show who is within two answers of whom
RATE_MARGIN = 1.6  # how far the rates may rise during a descent before the time step halves


class Shares(Likelihood):
    """What all likelihoods of shares have in common. A subclass defines `suits` and `error_model`."""

    fitted_to = "shares"
    profiled = (NOISE, COMPROMISE)

    def max_step(self, data: Observations, terms: Sequence[Term]) -> float:
        scales = Scales.of(data)
        return max(scales.gap, scales.horizon / LONG_SERIES_STEPS * _interpolates(data, terms))

    def complete(self, model: Model, data: Observations, response_noise: object) -> None:
        if response_noise is not None or data.initial is None:
            model.response = Response.named(response_noise, data, self.shows_noise(model, data))

    def shows_noise(self, model: Model, data: Observations) -> bool:
        """Whether the form of the answers changes visibly over a run, which takes many answers and people."""
        answers = data.thresholds.isfinite().sum(1, keepdim=True) + 1
        if data.sizes is None or answers_per_wave(data) < FEWEST_ANSWERS or resets_to_average(model.solver):
            return False
        return bool((data.sizes / answers).nanmedian() >= FEWEST_RESPONDENTS)

    def objective(self, model: Model, data: Observations) -> ShareObjective:
        runs = training_runs(model, data)
        if _interpolates(data, model.solver.terms) and runs.elapsed.shape[1] > 1:
            runs = replace(runs, knots=Knots(runs.elapsed))
        return ShareObjective(runs, self.weights(runs), runs.first)

    def weights(self, runs: Runs) -> Weights:
        """Weights for each wave by its size, which includes that of the wave that it is predicted from."""
        sizes = runs.sizes if runs.exact else 1 / (1 / runs.sizes + 1 / runs.first_size[:, None])
        by_size = (sizes / sizes[runs.seen.any(-1)].mean()).sqrt()[..., None, None]
        return lambda errors: (by_size * errors).flatten(1, 2)

    def warm_up(self, model: Model, data: Observations) -> ShareObjective | None:
        """The early waves alone. Early change is nearly linear in θ, so a fit to it leads past most local minima."""
        elapsed = data.times - data.start[:, None]
        early = elapsed <= Scales.of(data).horizon / 4
        if (early & (elapsed > 0)).sum(1).max() < 3:
            return None
        return self.objective(model, data.keep_waves(early))

    def tolerance(self, objective: Objective, settled: float) -> float:
        # With noise, the looser tolerance is a few hundredths of a standard error.
        return 1e-5 if objective.model.has_response else FINE

    def steady_step(self, objective: ShareObjective, template: Model, data: Observations) -> bool:
        """The loss jumps a little where the time step halves, so the step leaves the rates room to rise."""
        solver, before = objective.model.solver, objective.model.solver.max_step
        # Data without sizes may be the solver's own output, which only the same time steps match exactly.
        if template.solver.max_step is not None or data.sizes is not None:
            rate = solver._equation(solver.kernel._tensor(objective.runs.start)).fastest_rate(solver.grid.dx)
            step = choose_step(RATE_MARGIN * rate, template.solver.max_step)
            solver.max_step = min(step, Scales.of(data).horizon)
        return solver.max_step != before

    def initial(self, objective: ShareObjective, data: Observations) -> Tensor:
        return objective.runs.opinions() if objective.runs.base is None else super().initial(objective, data)

    def numerical_error(self, model: Model, data: Observations) -> float:
        """Noise and μ are read from the fine form of the answers, and the start's form within an answer is a guess."""
        return 0.02 if data.grid is None and (model.fits(COMPROMISE) or model.has_response) else 0.0

    def visible(self, model: Model, data: Observations, edges: list[float]) -> np.ndarray:
        answers = answers_per_wave(data)
        guessed = model.response is not None and data.initial is None and answers <= FEW_ANSWERS
        within_two = np.array(edges[1:]) < (2 + 1e-9) * Scales.of(data).span / answers
        return super().visible(model, data, edges) & ~(guessed & within_two)

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        count = len(data._changing)
        unit = asked or ("populations" if count >= MANY_POPULATIONS else "respondents")
        if unit == "populations" and count < FEWEST_CLUSTERS:
            raise InputError(
                f"Resampling populations needs at least four, not {count}. Resample respondents."
            )
        if unit == "respondents" and data.sizes is None:
            raise InputError(
                "Resampling respondents needs each wave's size. Give sizes, or resample populations."
            )
        return unit

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        runs = held_out_runs(model, fold)
        squares = (runs.predict() - runs.target).square().nansum(-1)
        clusters = torch.tensor(fold.populations)[runs.population, None].expand_as(squares)
        polled = runs.seen.any(-1)
        return HeldOut(float(squares.sum()), squares[polled], clusters[polled])

    def rivals(self, fitted: Model, data: Observations) -> dict[str, Model]:
        alone = _noise_held(fitted).without_kernel()
        terms = list(alone.solver.terms)
        rivals = {NO_CHANGE: Model(alone.copy(terms=[]).solver)} | ({TERMS_ALONE: alone} if terms else {})
        # On a log or standard axis every population is centred on zero, so an anchor there is its own mean.
        if data.axis is None and not any(isinstance(term, Anchor) for term in terms):
            rivals[ANCHOR_ALONE] = alone.copy(terms=[*terms, new_term("anchor", data)])
        return rivals

    def extensions(self, fitted: Model, data: Observations) -> dict[str, Model]:
        held, models = _noise_held(fitted), {}
        terms = list(held.solver.terms)
        for name, kind in TERMS.items():
            if not any(isinstance(term, kind) for term in terms):
                model = models[name] = held.copy(terms=[*terms, new_term(name, data)]).copy()
                if fitted.fits(NOISE) and not self.shows_noise(model, data):
                    model.response = None  # as a fit with that term would have it
        return models


def _noise_held(model: Model) -> Model:
    model = model.copy()
    if model.response is not None:
        model.response.requires_grad_(False)
    return model


def _interpolates(data: Observations, terms: Iterable[object]) -> bool:
    """Whether there are so many polls that the model hardly moves between them, and is solved at fewer times.

    Shares without sizes may be exact, and a user's term may change abruptly, so those are not interpolated.
    """
    polls = data.sizes is not None and data.grid is None and data.times.shape[1] > MANY_WAVES
    return polls and all(isinstance(term, LinearTerm) for term in terms)
