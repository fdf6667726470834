"""Polls in which each wave asks new people."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._messages import option
from ...data.observations import Observations
from ..model import Model
from ..response import View
from .base import ErrorModel, Likelihood
from .densities import completed, possible_shares
from .multinomial import Whitening, draw, wave_sizes
from .objective import Objective
from .runs import Runs

FEWEST_PER_ANSWER = 2  # respondents in the median wave; with fewer, weights for sampling noise do not settle


class FreshSamples(Likelihood):
    """Multinomial samples of known size. The first wave is as noisy as the rest, so it is estimated too.

    Reweighing and minimising in turn finds the joint optimum in θ and the first wave.
    """

    reweighs = True

    @staticmethod
    def suits(data: Observations) -> bool:
        answers = data.thresholds.isfinite().sum(1, keepdim=True) + 1
        return data.sizes is not None and bool((data.sizes / answers).nanmedian() >= FEWEST_PER_ANSWER)

    @torch.no_grad()
    def reweighed(self, objective: Objective, stride: float = 1.0) -> Objective:
        objective = objective.with_better_start(stride) if _estimates_start(objective.runs) else objective
        runs = objective.runs
        return objective.weighed_by_noise(runs.linearize(initial_jacobian=True), runs.first_root(), stride)

    @torch.no_grad()
    def error_models(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        objective, counted = self.objective(model, data), data.sizes is not None
        if noisy_start := _estimates_start(objective.runs):
            view = View(model.solver.grid, objective.runs.thresholds, model.response)
            first = view.shares(initial)
            objective = replace(objective, runs=replace(objective.runs, first=first))
            # Such a fit took the first wave as it stood, or `initial` holds only what opinions explain of it.
            if not self.reweighs or view.below is not None:
                objective = self.reweighed(self.reweighed(objective)).with_better_start()
        linear = objective.runs.linearize(bins, initial_jacobian=True)
        objective = objective.weighed_by_noise(linear, objective.runs.first_root())
        error_model = ErrorModel.of(objective, objective.errors(linear.shares), linear.jacobian)
        # The first wave scatters as much as the others.
        scatter = max(np.square(error_model.residuals).sum() / objective.count, float(counted))
        false = scatter * _noise_information(objective, bins, linear.jacobian) if noisy_start else 0.0
        yield replace(error_model, counted=counted, at_least_one=counted, noise_information=false)

    def resampled(self, data: Observations, unit: str, rng: np.random.Generator) -> Observations:
        if unit == "populations":
            return super().resampled(data, unit, rng)
        shares = draw(
            completed(data)[0].nan_to_num(0.0), wave_sizes(data).round().clamp(min=1).long().numpy(), rng
        )
        return replace(data, shares=shares.where(data.shares.isfinite(), torch.nan), people=None)

    def assumptions(self, data: Observations) -> list[str]:
        cure = f"If the same people answer every wave, give {option('panel', True)}."
        return [] if data.sizes is None else [f"Each wave is taken as a fresh sample. {cure}"]


class RoughSamples(FreshSamples):
    """Samples too small to weigh, or of unknown size. The fit is the paper's; the intervals allow for sampling."""

    reweighs = False

    @staticmethod
    def suits(data: Observations) -> bool:
        return True

    def error_models(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        yield from super().error_models(model, data, initial, bins)
        yield from self.disagreement(model, data, initial, bins)

    def warnings(self, objective: Objective, data: Observations) -> list[str]:
        text = (
            "Most waves have under two respondents an answer, so sampling noise distorts the kernel. Go by its "
            "intervals, or pool groups or answers."
        )
        return [text] if data.sizes is not None and _estimates_start(objective.runs) else []


def _estimates_start(runs: Runs) -> bool:
    """One wave ahead the observed start is what a forecast has, so there it stays as it is."""
    return not runs.exact and runs.base is None


def _noise_information(objective: Objective, bins: Tensor, jacobian: Tensor) -> np.ndarray:
    """What errors in the first wave seem to tell about θ: from moving it one standard error along each axis."""
    runs, total = objective.runs, torch.zeros(jacobian.shape[-1], jacobian.shape[-1], dtype=torch.float64)
    for error in cast(Whitening, objective.weights).first_wave_covariance_root().unbind(-1):
        moved = replace(runs, first=possible_shares(runs.first + error)).linearize(bins).jacobian
        change = objective.weighted(moved - jacobian).flatten(0, 1)
        total += objective.count * change.T @ change
    return total.numpy()
