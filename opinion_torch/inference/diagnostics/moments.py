"""Whether the mean drifts or the variance grows: two things that the kernel cannot make them do."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from ..likelihoods.densities import answer_moments, completed
from ..likelihoods.multinomial import wave_sizes
from ..records import Fitted
from ..response import View

DRIFT_LEVEL, LEAST_DRIFT = 0.01, 0.02
GROWTH_LEVEL, LEAST_GROWTH = 0.005, 0.03


class Moments(NamedTuple):
    """`drift` is in standard deviations of opinion, and `growth` is the relative change over a series.

    Each is 0 unless it is both beyond noise and large enough to matter.
    """

    drift: float
    growth: float


@torch.no_grad()
def fitted_shares(result: Fitted) -> torch.Tensor:
    """The answers of the fitted run from each population's start, in the shape of the data's shares."""
    data, solver = result.data, result.solver
    run = result._model.from_start(result.initial, data, (data.times - data.start[:, None]).nan_to_num(0.0))
    return View(solver.grid, completed(data)[1], result._response).shares(run).cpu()


def unexplained_moments(result: Fitted) -> Moments:
    """Compares the data with the fitted run, both coarsened to the same answers, so coarse answers do no harm."""
    data = result.data
    sizes = np.where(data.times.isfinite(), wave_sizes(data), 0.0)

    def per_population(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=1, weights=sizes, keepdims=True)

    mean, variance, fourth = answer_moments(completed(data)[0], data)
    model_mean, model_variance, _ = answer_moments(fitted_shares(result), data)
    spread = np.maximum(per_population(variance), 1e-6 * (data.scale[1] - data.scale[0]) ** 2)
    degrees = max(1, int((data.waves - 1).sum()))

    miss = mean - model_mean
    chi_square = (sizes * (miss - per_population(miss)) ** 2 / spread).sum()
    drift = np.sqrt(max(chi_square - degrees, 0) / sizes.sum())

    elapsed = data.times.nan_to_num(0.0).numpy()
    elapsed = elapsed - per_population(elapsed)
    leverage = (sizes * elapsed**2).sum() or 1.0
    noise = np.sqrt(np.average(np.maximum(fourth - variance**2, 0) / spread**2, weights=sizes))

    def trend(values: np.ndarray) -> tuple[float, float]:
        """The slope of relative variance in time, and its z-score against the larger of noise and scatter."""
        relative = (values - per_population(values)) / spread
        slope = (sizes * elapsed * relative).sum() / leverage
        left = np.sqrt((sizes * (relative - slope * elapsed) ** 2).sum() / max(1, degrees - 1))
        return slope, slope * np.sqrt(leverage) / max(noise, left, 1e-12)

    (slope, z), (_, z_left) = trend(variance), trend(variance - model_variance)
    growth = slope * float(np.mean(np.ptp(np.where(sizes > 0, elapsed, elapsed[:, :1]), axis=1)))
    return Moments(
        drift=float(drift)
        if stats.chi2.sf(chi_square, degrees) < DRIFT_LEVEL and drift > LEAST_DRIFT
        else 0.0,
        growth=float(growth)
        if min(z, z_left) > stats.norm.isf(GROWTH_LEVEL) and growth > LEAST_GROWTH
        else 0.0,
    )
