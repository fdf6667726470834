"""The fall in the mean distance between two people of one group, from the first wave to the last."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....training.data.densities import completed
from ....training.data.observations import Observations
from ....training.data.people import People
from ..densities import answer_edges, answer_shares
from ..robust import FEWEST_CLUSTERS, MANY_POPULATIONS, Estimate, Regression, on_constant
from .groups import PAIRED, Peers, clusters_of, selected


class Distances(NamedTuple):
    """The mean distance from the others in the first and the last wave, with a row for each person or population."""

    first: np.ndarray
    last: np.ndarray
    weights: np.ndarray
    clusters: np.ndarray
    design_effect: float = 1.0

    @property
    def ratio(self) -> float:
        return float(self.weights @ self.last / (self.weights @ self.first))

    def regression(self) -> Regression:
        """A regression on a constant, whose coefficient is the fall and errs as that does, to first order."""
        errors = (self.last - self.ratio * self.first) / np.average(self.first, weights=self.weights)
        return on_constant(1 - self.ratio - errors, self.weights, self.clusters, self.design_effect)


def spread_fall(data: Observations, shares: Tensor | None = None) -> Estimate | None:
    """The fall in the data, or in other cumulative `shares` of the same waves. None if the answers cannot show one."""
    if shares is None and (distances := among_people(data)):
        return distances.regression().coefficient()
    return _among_shares(data, completed(data)[0] if shares is None else shares)


def distances_by_wave(data: Observations) -> np.ndarray:
    """(populations, waves), the mean distance between two people who answered, or NaN."""
    people, span = data.people, np.ptp(data.scale)
    if people is None:
        return np.where(_sizes(data) > 1, _mean_distances(data, completed(data)[0])[0], np.nan)
    row, wave = np.nonzero(people.answers.numpy() >= 0)
    polls = people.population.numpy()[row] * data.times.shape[1] + wave
    weights = people.weights.numpy()[row, wave]
    each = Peers((people.values.numpy()[row, wave] - data.scale[0]) / span, weights, polls).mean_distance()
    sums, totals = (
        np.bincount(polls, weights * selected(people)[row] * part, data.times.numel()) for part in (each, 1)
    )
    return span * (sums / np.where(totals > 0, totals, np.nan)).reshape(data.times.shape)


def among_people(data: Observations) -> Distances | None:
    """The distances among those who answered both times, so that dropping out cannot pass for drawing together."""
    people: People | None = data.people if data.panel is not False else None
    if people is None:
        return None
    groups = people.population.numpy()
    ends = np.stack([0 * groups, data.waves.numpy()[groups] - 1], 1)
    answers = (np.take_along_axis(people.values.numpy(), ends, 1) - data.scale[0]) / np.ptp(data.scale)
    rows = np.flatnonzero(np.isfinite(answers).all(1) & (ends[:, 1] > 0))
    weights = np.take_along_axis(people.weights.numpy(), ends, 1)[rows, 1]
    first, last = (Peers(wave, weights, groups[rows]).mean_distance() for wave in answers[rows].T)
    kept = np.isfinite(first) & selected(people)[rows]
    if not first[kept].any():
        return None
    clusters, effect = clusters_of(people, rows[kept])
    if len(np.unique(clusters)) > len(np.unique(groups[rows[kept]])):
        # Each distance belongs to two people, so one person has twice the influence on the mean (Hoeffding).
        effect = 4 * PAIRED
    return Distances(first[kept], last[kept], weights[kept], clusters, effect)


def _among_shares(data: Observations, shares: Tensor) -> Estimate | None:
    if data.thresholds.isfinite().sum(1).min() < 2 or data.waves.max() < 2:
        return None
    distance, sampling = _mean_distances(data, shares)
    kept = (data.waves > 1).numpy() & (_sizes(data)[:, 0] > 1)
    rows, last = np.flatnonzero(kept), data.waves.numpy()[kept] - 1
    weights = (
        np.ones(len(rows))
        if data.sizes is None
        else 1 / (1 / _sizes(data)[rows, 0] + 1 / _sizes(data)[rows, last])
    )
    distances = Distances(distance[rows, 0], distance[rows, last], weights, rows)
    if not distances.first.any():
        return None
    if len(rows) >= (FEWEST_CLUSTERS if data.sizes is None and data.initial is None else MANY_POPULATIONS):
        return distances.regression().coefficient()
    # A few populations are taken as they are, so the error is that of their single polls.
    variance = np.maximum(sampling, _roughness(data.times.numpy(), distance))
    total = np.square(weights) @ (variance[rows, last] + distances.ratio**2 * variance[rows, 0])
    known = data.sizes is not None or data.initial is not None or data.waves.min() > 2
    return Estimate(
        1 - distances.ratio, float(np.sqrt(total) / (weights @ distances.first)) if known else np.inf
    )


def _mean_distances(data: Observations, shares: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(populations, waves): the mean distance between two answers, and its variance in a fresh sample."""
    ends, answers = answer_edges(data), answer_shares(shares)
    middles = (ends[:, 1:] + ends[:, :-1]) / 2
    each = answers @ (middles[:, None] - middles[:, :, None]).abs()
    mean, square = (torch.sum(answers * each**power, -1).numpy() for power in (1, 2))
    sizes = _sizes(data)
    return mean / (1 - 1 / sizes).clip(min=1e-9), 4 * (square - mean**2) / sizes


def _sizes(data: Observations) -> np.ndarray:
    return np.full(data.times.shape, np.inf) if data.sizes is None else data.sizes.numpy()


def _roughness(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(populations, 1), the variance of a wave around a smooth trend, from the line through its two neighbours.

    This is the estimator of Gasser, Sroka and Jennen-Steinmetz. It sees house effects, which sample sizes do not.
    """
    share = (times[:, 2:] - times[:, 1:-1]) / (times[:, 2:] - times[:, :-2])
    misses = share * values[:, :-2] + (1 - share) * values[:, 2:] - values[:, 1:-1]
    squares = misses**2 / (share**2 + (1 - share) ** 2 + 1)
    return np.nansum(squares, 1, keepdims=True) / np.isfinite(squares).sum(1, keepdims=True).clip(min=1)
