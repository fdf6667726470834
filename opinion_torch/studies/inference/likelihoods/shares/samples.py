"""Polls, which have sampling noise: fresh samples in each wave, or a panel that is given only as counts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ....._support.messages import InputError, option
from .....kernels.piecewise import bin_weights
from .....training.coupling import refuse_coupling
from .....training.data.densities import completed, wave_sizes
from .....training.data.observations import Observations
from ...densities import possible_shares
from ...model import Model
from ...robust import FEWEST_CLUSTERS, MANY_POPULATIONS
from ..base import Doubt
from ..errors import SeriesErrors
from ..multinomial import Whitening, draw
from ..runs import Linear, Runs
from .common import Shares
from .objective import ShareObjective

FEWEST_PER_ANSWER = 2  # respondents in the median wave; with fewer, weights for sampling noise do not settle


class FreshSamples(Shares):
    """Multinomial samples of known size. The first wave is as noisy as the rest, so it is estimated too.

    Reweighing and minimising in turn finds the joint optimum in θ and the first wave.
    """

    reweighs = True

    @staticmethod
    def suits(data: Observations) -> bool:
        answers = data.thresholds.isfinite().sum(1, keepdim=True) + 1
        return data.sizes is not None and bool((data.sizes / answers).nanmedian() >= FEWEST_PER_ANSWER)

    @torch.no_grad()
    def reweighed(self, objective: ShareObjective, stride: float = 1.0) -> ShareObjective:
        objective = objective.with_better_start(stride) if _estimates_start(objective.runs) else objective
        runs = objective.runs
        return objective.weighed_by_noise(runs.linearize(initial_jacobian=True), runs.first_root(), stride)

    @torch.no_grad()
    def error_model(self, model: Model, data: Observations, edges: list[float]) -> SeriesErrors:
        objective, bins = self.objective(model, data), bin_weights(edges, model.solver.grid)
        if noisy_start := _estimates_start(objective.runs):
            refuse_coupling(model.solver, data, "following the errors of each first wave on their own")
            objective = self.reweighed(self.reweighed(objective)).with_better_start()
        linear = objective.runs.linearize(bins, initial_jacobian=True)
        objective = objective.weighed_by_noise(linear, objective.runs.first_root())
        errors = _series_errors(objective, linear, data)
        if not noisy_start:
            return errors
        # The first wave scatters as much as the others.
        scatter = max(errors.residuals @ errors.residuals / objective.count, errors.least)
        information = scatter * _noise_information(objective, bins, linear.jacobian)
        return replace(errors, noise_information=information)

    def resampled(self, data: Observations, unit: str, rng: np.random.Generator) -> Observations:
        if unit == "populations":
            return super().resampled(data, unit, rng)
        sizes = wave_sizes(data).round().clamp(min=1).long().numpy()
        shares = draw(completed(data)[0].nan_to_num(0.0), sizes, rng)
        return replace(data, shares=shares.where(data.shares.isfinite(), torch.nan), people=None)


class RoughSamples(FreshSamples):
    """Samples too small to weigh, or of unknown size. The fit is the paper's; the intervals allow for sampling."""

    reweighs = False

    @staticmethod
    def suits(data: Observations) -> bool:
        return True

    def doubts(self, model: Model, data: Observations) -> Iterator[Doubt]:
        if data.sizes is not None and not data.panel and _estimates_start(self.objective(model, data).runs):
            yield "sparse waves", {}


class PanelCounts(RoughSamples):
    """The same people in every wave. They are their population, so the fit takes the first wave as it stands.

    With sharp answers, chance builds up from wave to wave. Errors in answers are instead drawn afresh each time,
    like a new sample, so a model that has them gets the errors of fresh samples.
    """

    @staticmethod
    def suits(data: Observations) -> bool:
        return bool(data.panel)

    def shows_noise(self, model: Model, data: Observations) -> bool:
        """The chance bumps of the first wave fade as people move, and that would be taken for noise."""
        return False

    @torch.no_grad()
    def error_model(self, model: Model, data: Observations, edges: list[float]) -> SeriesErrors:
        if model.response is not None and (model.response.sd > 0 or not model.response.assumed):
            return super().error_model(model, data, edges)
        objective = self.objective(model, data)
        runs, linear = objective.runs, objective.runs.linearize(bin_weights(edges, model.solver.grid))
        whitened = objective.weighed_by_noise(linear, runs.first_root()).weights

        def of_steps(errors: Tensor) -> Tensor:
            return whitened(errors.diff(dim=1, prepend=0 * errors[:, :1]) * runs.seen[..., None])

        return _series_errors(replace(objective, weights=of_steps), linear, data)

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        if asked == "respondents" or len(data._changing) < FEWEST_CLUSTERS:
            raise InputError(
                "The same people answer every wave, and shares do not keep who gave which answer, so a bootstrap has "
                f"to resample four or more populations. If the waves are fresh samples, give {option('panel', False)}."
            )
        return "populations"


def _series_errors(objective: ShareObjective, linear: Linear, data: Observations) -> SeriesErrors:
    sized, clustered = data.sizes is not None, len(data._changing) >= MANY_POPULATIONS
    fields = objective.error_fields(linear)
    return SeriesErrors(**fields, least=float(sized), clustered=clustered, sized=sized)


def _estimates_start(runs: Runs) -> bool:
    """Whether the start is estimated. Runs from wave to wave keep the observed start, as a forecast must."""
    return not runs.exact and runs.base is None


def _noise_information(objective: ShareObjective, bins: Tensor, jacobian: Tensor) -> np.ndarray:
    """Return the false information on θ in the first wave's noise, by moving it a standard error along each axis."""
    runs, total = objective.runs, jacobian.new_zeros(jacobian.shape[-1], jacobian.shape[-1])
    for error in cast(Whitening, objective.weights).first_wave_covariance_root().unbind(-1):
        moved = replace(runs, first=possible_shares(runs.first + error)).linearize(bins).jacobian
        change = objective.weighted(moved - jacobian).flatten(0, 1)
        total += objective.count * change.T @ change
    return total.numpy()
