"""Each person's moves from one answer to the next, and the regressions that say toward whom they went."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ....training.data.observations import Observations
from ....training.data.people import People
from ..robust import Regression, straddling
from .groups import Peers, clusters_of, group_mean, selected


class Moves:
    """A row for each step that a person took between two neighbouring waves. Opinions are in widths of the scale.

    Attributes:
        row, wave: the person's row in `people`, and the wave in which the step began.
        group, cell: the person's population, and a number for that and the wave together.
        before, move, weight, duration: the earlier answer, its change, the later answer's weight, and the time.
        measured: whether the step counts. People who are only in view, or who have nobody to see, do not.
    """

    def __init__(self, data: Observations, people: People) -> None:
        self.people, self.low, self.span = people, data.scale[0], data.scale[1] - data.scale[0]
        self._answers = (people.values.numpy() - self.low) / self.span
        self.row, self.wave = np.nonzero(np.isfinite(np.diff(self._answers)))
        self.before = self._answers[self.row, self.wave]
        self.move = self._answers[self.row, self.wave + 1] - self.before
        self.weight = people.weights.numpy()[self.row, self.wave + 1]
        self.group = people.population.numpy()[self.row]
        self.cell = self.group * self._answers.shape[1] + self.wave
        self.duration = data.times.diff().numpy()[self.group, self.wave]
        self.measured = selected(people)[self.row] & np.isfinite(self.gap)

    @cached_property
    def gap(self) -> np.ndarray:
        """The mean gap to all the opinions in view."""
        return self._gap_within(np.inf)

    def gaps_by_distance(self, edges: Sequence[float]) -> np.ndarray:
        """(steps, bins), the part of `gap` that the opinions in each bin of distance make up."""
        # Two people at opposite ends of the scale count too.
        reaches = [edge / self.span if edge < self.span else np.inf for edge in edges]
        return np.diff(np.stack([self._gap_within(reach) for reach in reaches], 1))

    def weights(self, edges: Sequence[float] = (0, np.inf), firm_ends: bool = False) -> Regression:
        """The regression whose first coefficients are the weights on others' opinions in these bins of distance.

        With `firm_ends` it has a further regressor, which lets people near the ends of the scale move less.
        """
        firmness = [self.gap * (self.before - 0.5) ** 2] if firm_ends else []
        return self.regression(np.column_stack([self.gaps_by_distance(edges), *firmness]))

    def gap_closed(self) -> Regression:
        """The regression of each first move on the gap to the group's first mean."""
        company = np.isfinite(self._in_group(Peers.mean_distance))
        return self._within_groups((self._first_mean - self.before)[:, None], (self.wave == 0) & company)

    def regression(self, design: np.ndarray) -> Regression:
        """The regression of the moves on these columns."""
        return self._within_groups(design, self.measured)

    def _within_groups(self, design: np.ndarray, kept: np.ndarray) -> Regression:
        """The regression apart from each group's common shift in each step."""
        columns, kept = np.column_stack([np.nan_to_num(design), self.move]), kept & self.measured
        centred = columns - np.stack([group_mean(column, self.weight, self.cell) for column in columns.T], 1)
        # If one kind of people moves and the rest stay, the group's shift is that kind's own doing.
        target = centred[:, -1] if self.people.selected is None else self.move
        root, (clusters, effect) = np.sqrt(self.weight[kept]), clusters_of(self.people, self.row[kept])
        absorbed = straddling(self.cell[kept], clusters) if self.people.selected is None else 0
        return Regression(root[:, None] * centred[kept, :-1], root * target[kept], clusters, effect, absorbed)

    def _gap_within(self, distance: float) -> np.ndarray:
        return self._in_group(lambda peers: peers.gap_within(distance))

    def _in_group(self, measure: Callable[[Peers], np.ndarray]) -> np.ndarray:
        """For each step, a measure of all who answered in the wave that it began in."""
        values = np.full(self._answers.shape, np.nan)
        values[np.isfinite(self._answers)] = measure(self._peers)
        return values[self.row, self.wave]

    @cached_property
    def _peers(self) -> Peers:
        row, wave = np.nonzero(np.isfinite(self._answers))
        polls = self.people.population.numpy()[row] * self._answers.shape[1] + wave
        return Peers(self._answers[row, wave], self.people.weights.numpy()[row, wave], polls)

    @cached_property
    def _first_mean(self) -> np.ndarray:
        groups, weights = self.people.population.numpy(), self.people.weights.numpy()[:, 0]
        sums = np.bincount(groups, weights * np.nan_to_num(self._answers[:, 0]))
        return (sums / np.bincount(groups, weights).clip(min=1e-300))[self.group]
