"""Who is with whom: sums over each person's group, and the clusters within which errors may go together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....training.data.people import People
from ..robust import enough

PAIRED = 2.0  # two who meet both move, so where people stand in for clusters one meeting can count twice


class Peers:
    """The opinions in each of several groups, sorted so that a sum over those near a person takes no loop over pairs.

    The arguments have a row for each person. Opinions are in widths of the scale, from 0 to 1.
    """

    def __init__(self, opinions: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> None:
        groups = np.unique(groups, return_inverse=True)[1]
        self._opinions, self._keys = opinions, 4.0 * groups + opinions  # a gap of 3 keeps the groups apart
        order, shares = self._keys.argsort(), weights / np.bincount(groups, weights)[groups]
        self._sorted = self._keys[order]
        self._totals = np.pad(np.stack([shares, shares * opinions])[:, order].cumsum(1), ((0, 0), (1, 0)))
        self._others = np.where(1 - shares > 1e-9, 1 - shares, np.nan)

    def gap_within(self, distance: float) -> np.ndarray:
        """The mean gap to the others, counting as zero each who is not nearer than `distance`. NaN for a loner."""
        # Answers are often exactly an edge apart, and rounding must not decide on which side of it they fall.
        reach = min(max(distance - 1e-9, 0.0), 2.0)
        return self._gap_between(-reach, reach)

    def mean_distance(self) -> np.ndarray:
        """Each person's mean distance from the others. NaN for a loner."""
        return self._gap_between(0.0, 2.0) - self._gap_between(-2.0, 0.0)

    def _gap_between(self, below: float, above: float) -> np.ndarray:
        first, last = (self._sorted.searchsorted(self._keys + offset) for offset in (below, above))
        share, moment = self._totals[:, last] - self._totals[:, first]
        return (moment - share * self._opinions).round(12) / self._others


def group_mean(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The weighted mean of each row's group."""
    groups = np.unique(groups, return_inverse=True)[1]
    return (np.bincount(groups, weights * values) / np.bincount(groups, weights))[groups]


def selected(people: People) -> np.ndarray:
    """(people,), whose moves are measured. The others are only in view."""
    return np.ones(len(people), bool) if people.selected is None else people.selected.numpy()


def clusters_of(people: People, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """The cluster of each of these rows of `people`, and the design effect that goes with that choice.

    It is the coarsest of these that gives enough clusters: groups joined by the people whom they share; groups,
    if people saw each other; people; and rows.
    """
    groups, everyone = people.population.numpy(), np.arange(len(people))
    persons = everyone if people.person is None else people.person.numpy()
    nodes = groups.max() + persons.max() + 2
    links = sparse.coo_array((np.ones(len(groups)), (groups, groups.max() + 1 + persons)), (nodes, nodes))
    joined = connected_components(links, directed=False)[1][groups]
    choices = [(joined, 1.0), (groups, 1.0), (everyone, PAIRED)]
    if people.shown is not None:
        choices = [(joined, 1.0), (persons, 1.0), (everyone, 1.0)]
    return next(
        ((labels[rows], effect) for labels, effect in choices if enough(labels[rows])), (rows, PAIRED)
    )
