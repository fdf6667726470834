"""Do opinions draw together? Tests on the spread of the answers, which need no fit.

A fit can gain from a kernel that only smooths chance bumps out of the first wave. The spread cannot be
fooled so: where nothing draws people together, it is as likely to rise as to fall.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ...data.observations import Observations
from ..likelihoods.base import MANY_GROUPS
from ..likelihoods.densities import answer_edges, answer_moments, completed
from ..likelihoods.following import Panel
from ..likelihoods.multinomial import wave_sizes
from ..uncertainty.overdispersion import MOST_LAG

LEVEL = 0.025  # one-sided
LEAST_FALL = 0.01  # of the variance, over a series
SWAPS = 1999
SCATTER_LEVEL = 0.05  # at which the variances scatter more than sampling explains


class Narrowing(NamedTuple):
    """The part of `measure` that is lost over a series, and the chance of so large a fall from noise alone."""

    fall: float
    p_value: float
    measure: str = "variance of the answers"

    @property
    def clear(self) -> bool:
        return self.p_value < LEVEL and self.fall > LEAST_FALL


def narrowing(data: Observations, expected: Tensor | None = None) -> Narrowing | None:
    """The trend in log variance within populations, beyond that of the `expected` shares if given.

    None if it cannot be measured: that takes two waves, and three answers.
    """
    sizes = np.where(data.times.isfinite(), wave_sizes(data), 0.0)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.average(values, axis=1, weights=sizes, keepdims=True)

    times = centred(data.times.nan_to_num(0.0).numpy())
    leverage = (sizes * times**2).sum(1)
    if data.thresholds.isfinite().sum(1).min() < 2 or data.waves.max() < 2:
        return None
    # The spread within one answer keeps the logarithm finite where everyone agrees.
    floor = answer_edges(data).diff().square().mean(1, keepdim=True).numpy() / 12
    _, variance, fourth = answer_moments(completed(data)[0], data)
    baseline = floor if expected is None else answer_moments(expected, data)[1] + floor
    logs = centred(np.log((variance * sizes / np.maximum(sizes - 1, 1) + floor) / baseline))
    slope = (sizes * times * logs).sum() / leverage.sum()
    left = np.sqrt(sizes) * (logs - slope * times)

    groups = leverage.sum() ** 2 / np.square(leverage).sum()
    if round(groups) >= MANY_GROUPS:  # how much they disagree is right for samples and panels alike
        scores = (np.sqrt(sizes) * times * left).sum(1)
        noise, degrees = (scores**2 / (leverage.sum() - leverage)).sum(), groups - 1
    else:  # a fresh sample's noise, which is more than a panel's
        sampling = np.average(np.maximum(fourth - variance**2, 0) / (variance + floor) ** 2, weights=sizes)
        noise, degrees = _noise(left, int((data.waves - 1).sum()) - 1, sampling)
    length = np.average(np.ptp(np.where(sizes > 0, times, times[:, :1]), axis=1), weights=leverage)
    error = np.sqrt(max(noise, 1e-24) / leverage.sum())
    return Narrowing(float(-np.expm1(slope * length)), float(stats.t.cdf(slope / error, degrees)))


def _noise(left: np.ndarray, degrees: int, sampling: float) -> tuple[float, float]:
    """The variance of a residual, and its degrees of freedom. Excess scatter lasts from wave to wave."""
    total = float(np.square(left).sum())
    if degrees < 1 or stats.chi2.sf(total / max(sampling, 1e-24), degrees) > SCATTER_LEVEL:
        return max(sampling, total / max(degrees, 1)), np.inf
    lag = float(np.clip((left[:, 1:] * left[:, :-1]).sum() / total, 0, MOST_LAG))
    return total / degrees * (1 + lag) / (1 - lag), degrees


def swap_test(panel: Panel, seed: int) -> Narrowing | None:
    """The fall in the mean distance within groups, from each person's first wave to their group's last.

    If answers only wobble, a person's two answers, each less its wave's mean, can be swapped. So the p-value
    is the share of random swaps that give as large a fall. Only those who gave both answers count.
    """
    panel, rng = panel.to(torch.zeros((), dtype=torch.float64)), np.random.default_rng([seed, 3])
    last = (panel.times.diff() > 0).sum(1)[panel.group, None, None].expand(-1, panel.answers.shape[1], 1)
    ends = torch.cat([0 * last, last], -1)
    kept = (panel.answers.gather(2, ends) >= 0).all(-1) & (last[..., 0] > 0)
    pairs, weights = panel.middles().gather(2, ends)[kept].numpy(), panel.present[..., 0][kept].numpy()
    groups = panel.group[:, None].expand_as(kept)[kept].numpy()
    distances = np.zeros((2, 1 + SWAPS))
    for members in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(groups)) + 1):
        if len(members) > 1:
            share = weights[members] / weights[members].sum()
            distances += len(members) * _mean_distances(pairs[members] - share @ pairs[members], share, rng)
    if not distances[0, 0] > 0:
        return None
    falls = distances[0] - distances[1]
    return Narrowing(
        float(falls[0] / distances[0, 0]),
        float(np.mean(falls >= falls[0] - 1e-9 * distances[0, 0])),
        "mean distance within groups",
    )


def _mean_distances(pairs: np.ndarray, share: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(2, 1 + SWAPS): 2∫F(1 − F) for the two waves, as they are and after each set of swaps."""
    values, places = np.unique(pairs, return_inverse=True)
    first, last = (np.eye(len(values))[column] * share[:, None] for column in places.reshape(-1, 2).T)
    swapped = [np.zeros(len(values))] + [
        part
        for count in np.diff(np.r_[0:SWAPS:50, SWAPS])
        for part in (rng.random((count, len(share))) < 0.5) @ (last - first)
    ]
    below = np.stack([first.sum(0) + np.array(swapped), last.sum(0) - np.array(swapped)]).cumsum(-1)[..., :-1]
    return 2 * (below * (1 - below)) @ np.diff(values)
