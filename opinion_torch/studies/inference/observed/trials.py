"""Moves toward opinions that were shown, and what they are adjusted for.

Those who are far from good advice also rethink toward it alone. So each move is compared with those of people who
had the same question and as extreme an answer, as far as the design lets them have seen something else.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ....training.data.observations import Observations
from ....training.data.people import People
from ..robust import RANK_TOLERANCE, Regression, enough, straddling, summing
from .groups import clusters_of, group_mean
from .moves import Moves

# A weight is adjusted for the parts of the first of these that leaves the gap some variation of its own.
ADJUSTMENTS: tuple[tuple[str, ...], ...] = (("question", "first answer"), ("shift", "first answer"))
COLLINEAR = 0.01  # of the usual squared gap. Less than that is the rounding of a mean that was shown.
MOST_STEPS = 12  # that get a weight of their own; later ones count with the last
MOST_DECISIVE = 20  # trials, and no more than a tenth of them


def moves_of(data: Observations) -> Moves | None:
    """Return the moves in the data, as `Trials` if it says what was shown, or None where nobody is followed."""
    if data.people is None or data.panel is False:
        return None
    moves = (Moves if data.people.shown is None else Trials)(data, data.people)
    return moves if moves.measured.any() else None


class Trials(Moves):
    """The moves of a study that records what people saw. Each population is a question.

    Attributes:
        adjusted_for: one of `ADJUSTMENTS`, or (). "question" is a constant for each question and step, "shift" one for
            all, and "first answer" a slope on its distance from the question's mean.
        clusters: (ways, steps). Where advice does not vary within questions, those are a second way; or their
            steps are, if they are few.
    """

    def __init__(self, data: Observations, people: People) -> None:
        super().__init__(data, people)
        self._usual = group_mean(self.before, self.weight, self.cell)
        self.clusters, self.adjusted_for = np.zeros((1, len(self.row)), int), ADJUSTMENTS[0]
        self.clusters[0, self.measured] = clusters_of(people, self.row[self.measured])[0]
        units = self.group if enough(self.group[self.measured]) else self.cell
        questions, gap = units[self.measured], self.gap[:, None]
        lean = self.less_constants((self.before - self._usual)[:, None])[:, 0]
        fixed = not self._varies(self._less_slopes(self.less_constants(gap), lean))
        if fixed and enough(questions) and straddling(questions, self.clusters[0, self.measured]):
            self.clusters = np.vstack([self.clusters, units])
        choices = [one for one in ADJUSTMENTS if enough(questions) or "shift" not in one]
        fitting = (one for one in choices if self._varies(self.changed(adjusted_for=one).adjusted(gap)))
        self.adjusted_for = next(fitting, ())

    @cached_property
    def shown_gaps(self) -> np.ndarray:
        """(steps, opinions), from the person's answer to each opinion that they were shown, or NaN."""
        return self._later(self.people.shown) - self.before[:, None]

    @property
    def distances(self) -> np.ndarray:
        """The distance, in points of the scale, to each opinion that differed from the person's own."""
        apart = self.span * np.abs(self.shown_gaps[self.measured])
        return apart[apart > 0]

    @property
    def farthest(self) -> float:
        """The largest distance to an opinion that anybody was shown, whether their move counts or not."""
        return self.span * np.abs(np.nan_to_num(self.shown_gaps)).max()

    @property
    def usual_gap(self) -> float:
        """The median of the distances in widths of the scale, or 0 if there are none."""
        return float(np.median(apart)) / self.span if len(apart := self.distances) else 0.0

    @property
    def controls(self) -> np.ndarray:
        """(steps, regressors) for what people may do without advice, apart from the questions' constants."""
        columns = [self.before - self._usual] if self.adjusted_for else []
        if columns and self.people.truth is not None:
            columns.append(self._later(self.people.truth) - self.before)
        columns += [np.ones(len(self.row))] * ("shift" in self.adjusted_for)
        return np.reshape(columns, (-1, len(self.row))).T

    def changed(self, **attributes: object) -> "Trials":
        """Return a copy with these attributes in place of its own, which is adjusted as this one is."""
        trials = copy.copy(self)
        vars(trials).update(attributes)
        for name in ("shown_gaps", "gap") if "before" in attributes else ():
            vars(trials).pop(name, None)
        return trials

    def less_constants(self, columns: np.ndarray) -> np.ndarray:
        """Return (steps, k) less the mean of each question and step, where the design allows for those."""
        return self._less_slopes(columns, np.full(len(self.row), float("question" in self.adjusted_for)))

    def adjusted(self, columns: np.ndarray) -> np.ndarray:
        """Return (steps, k) less all that the adjustment explains, which is fitted to the measured steps alone."""
        columns, controls = self.less_constants(columns), self.less_constants(self.controls)
        root = np.sqrt(self.weight * self.measured)[:, None]
        return columns - controls @ np.linalg.lstsq(root * controls, root * columns, rcond=RANK_TOLERANCE)[0]

    def regression(self, design: np.ndarray, slopes: bool = False) -> Regression:
        """Return the adjusted regression on these columns. With `slopes`, each question and step has its own weight."""
        whole, kept = np.column_stack([design, self.controls, self.move]), self.measured
        columns = self.less_constants(whole)
        if slopes:
            columns = self._less_slopes(columns, self.less_constants(self.gap[:, None])[:, 0])
        # What rounding leaves of a column that was taken out whole must not pass for a regressor.
        left = np.abs(columns[kept]).sum(0) > RANK_TOLERANCE * np.abs(whole[kept]).sum(0)
        columns, clusters = (np.sqrt(self.weight)[:, None] * columns * left)[kept], self.clusters[:, kept]
        absorbed = straddling(self.cell[kept], clusters[0]) * (("question" in self.adjusted_for) + slopes)
        return Regression(columns[:, :-1], columns[:, -1], clusters, absorbed=absorbed)

    def split(self, by: str, differences: bool = False) -> tuple[Regression, int]:
        """Return the regression with a weight and controls for each "step", or each "direction", and their number.

        With `differences`, the last part's weight stands for all, and the others are taken from it.
        """
        part = self.wave.clip(max=MOST_STEPS - 1) if by == "step" else (self.gap < 0).astype(int)
        parts = np.eye(part.max() + 1 if by == "step" else 2)[part].T
        parts[-1] = 1 if differences else parts[-1]
        controls = (own[:, None] * self.controls for own in parts[:-1])
        return self.regression(np.column_stack([*parts * self.gap, *controls])), len(parts)

    def decisive(self) -> tuple[list[int], dict[str, float]]:
        """Return a few steps without which the one weight is clearly another, if there are such, and that weight.

        Similar outliers mask each other. So the trial with the largest Cook's distance is left out again and again,
        and all count up to the last whose distance was over 1.
        """
        kept, steps, count = self.measured.copy(), [], 0
        whole = latest = rest = self.weights()
        for _ in range(min(MOST_DECISIVE, kept.sum() // 10)):
            distances = latest.cooks_distances
            steps.append(int(np.flatnonzero(kept)[distances.argmax()]))
            kept[steps[-1]] = False
            latest = self.changed(measured=kept).weights()
            if distances.max() > 1:
                count, rest = len(steps), latest
        weight, limits = round(whole.coefficient().value, 2), rest.coefficient().limits()
        unchanged = round(limits["lower"], 2) <= weight <= round(limits["upper"], 2)
        return ([] if unchanged else steps[:count]), limits

    def _later(self, places: Any) -> np.ndarray:
        return (places.numpy()[self.row, self.wave + 1] - self.low) / self.span

    def _less_slopes(self, columns: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the columns less the multiple of `along` that fits them best in each question and step."""
        total, weights = summing(self.cell), self.weight * self.measured
        squares = total @ (weights * (along**2 + RANK_TOLERANCE**2))
        slopes = total @ ((weights * along)[:, None] * columns) / squares.clip(min=1e-300)[:, None]
        return columns - along[:, None] * slopes[self.cell]

    def _varies(self, left: np.ndarray) -> bool:
        return bool(self.usual_gap and np.square(left[self.measured]).mean() > COLLINEAR * self.usual_gap**2)

    def _gap_within(self, distance: float) -> np.ndarray:
        near = np.abs(self.shown_gaps) < distance - 1e-9
        return np.where(near, self.shown_gaps, 0.0).sum(1) / np.isfinite(self.shown_gaps).sum(1).clip(min=1)
