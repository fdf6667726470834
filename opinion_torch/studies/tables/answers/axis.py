"""The opinion axis: its ends, its thresholds, and a label for each interval between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....training.data.relative_axis import RelativeAxis
from ..cells import number

MOST_POINTS = 31  # a longer scale of whole numbers, such as 0 to 100, is heaped like a continuous one
PARTS = 11  # of a continuous scale. Each tenth of it, where answers heap, then lies inside an interval of its own.


@dataclass(frozen=True)
class Axis:
    """The ends and thresholds in one rising array, and what lies between them."""

    edges: np.ndarray
    labels: tuple[str, ...]
    relative: RelativeAxis | None = None

    @property
    def scale(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @classmethod
    def between(cls, edges: np.ndarray) -> "Axis":
        """Intervals labelled by the whole number in their middle, or else by their ends."""
        if (np.diff(edges) == 1).all() and edges[0] % 1 == 0.5:
            return cls(edges, tuple(str(int(edge + 0.5)) for edge in edges[:-1]))
        return cls(edges, _spans(edges))

    @classmethod
    def of_labels(cls, labels: Sequence[str], scale: tuple[float, float] | None) -> "Axis":
        """Labels numbered from 1, unless they are consecutive whole numbers or `scale` places them."""
        values = np.array([number(label) for label in labels])
        first = values[0] if values[0] % 1 == 0 and (np.diff(values) == 1).all() else 1.0
        if scale is not None:
            if scale[0] % 1 or scale[1] - scale[0] + 1 != len(labels):
                return cls(np.linspace(*scale, len(labels) + 1), tuple(labels))
            first = scale[0]
        return cls(first - 0.5 + np.arange(len(labels) + 1), tuple(labels))

    @classmethod
    def of_numbers(cls, values: np.ndarray, scale: tuple[float, float]) -> tuple["Axis", bool]:
        """The axis for numeric answers on `scale`, and whether they are continuous."""
        low, high = scale
        if high - low < MOST_POINTS and not (values % 1).any():
            if low % 1 == high % 1 == 0:
                return cls.between(np.arange(low - 0.5, high + 1)), False
            if low % 1 == high % 1 == 0.5 and high - low > 1:
                return cls.between(np.arange(low, high + 0.5)), False
        if len(points := _rescaled_points(values, scale)):
            half, labels = (points[1] - points[0]) / 2, tuple(f"{x + 0.0:.6g}" for x in points.round(12))
            return cls(np.r_[points - half, high + half], labels), False
        return cls.between(np.linspace(low, high, _parts(values, scale, (PARTS, 13, 9, 12, 10)) + 1)), True

    @classmethod
    def around_zero(cls, values: np.ndarray, relative: RelativeAxis) -> "Axis":
        """A log or standard axis. The median is a threshold, unless answers heap on it."""
        parts = _parts(values, (-relative.reach, relative.reach), (12, 11, 13, 9))
        edges = relative.reach * (np.arange(-parts, parts + 1, 2) / parts)
        if relative.kind == "standard":
            return cls(edges, _spans(edges, " SD"), relative)
        return cls(edges, _spans(np.exp(edges), " times the median"), relative)


def _rescaled_points(values: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    """The few even points of the scale that all answers lie on, as those of a Likert item coded from 0 to 1 do.

    They are fewer than the intervals of a continuous scale, some of which would stay empty for ever.
    """
    distinct = np.unique(values)
    if len(values) >= 2 * len(distinct) > 4:  # With fewer answers, it could be chance.
        for steps in range(len(distinct) - 1, min(2 * len(distinct), PARTS - 1)):
            places = steps * (distinct - scale[0]) / (scale[1] - scale[0])
            # Codes may be rounded, as 0.33 and 0.67 are, but no two may stand for one point.
            if np.abs(places - places.round()).max() < 0.05 and np.diff(places.round()).all():
                return np.linspace(*scale, steps + 1)
    return np.zeros(0)


def _parts(values: np.ndarray, scale: tuple[float, float], choices: Sequence[int]) -> int:
    """The first of these numbers of equal intervals, unless more than 1% of the answers would sit on thresholds."""
    low, high = scale
    fractions = (values[(values > low) & (values < high)] - low) / (high - low)

    def on_thresholds(parts: int) -> float:
        return max(0.01 * len(values), (abs(fractions * parts - np.round(fractions * parts)) < 1e-6).sum())

    return min(choices, key=on_thresholds)


def _spans(edges: np.ndarray, unit: str = "") -> tuple[str, ...]:
    """A label for each interval, with as few digits as put each edge within a twentieth of an interval."""
    close = np.gradient(edges) / 20

    def rounded(digits: int) -> np.ndarray:
        return np.array([float(f"{edge:.{digits}g}") for edge in edges])

    digits = next((n for n in range(3, 17) if (abs(rounded(n) - edges) < close).all()), 17)
    shown = [f"{edge:.15g}" for edge in rounded(digits)]
    return tuple(f"{low} to {high}{unit}" for low, high in pairwise(shown))


def implied_scale(thresholds: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The ends of the axis for rows of cumulative shares.

    An outer threshold whose share is always 0, or always 1, is an end. Otherwise the end lies one more
    step beyond it.
    """
    cuts = np.unique(thresholds)
    below, above = (cuts[1] - cuts[0], cuts[-1] - cuts[-2]) if len(cuts) > 1 else (1.0, 1.0)
    # Rounded, so that thresholds at elevenths of 0 to 100 give back exactly 0 and 100.
    digits = 11 - int(np.floor(np.log10(cuts[-1] - cuts[0] + below)))
    low, high = round(float(cuts[0] - below), digits) + 0.0, round(float(cuts[-1] + above), digits) + 0.0
    starts = len(cuts) > 1 and not shares[thresholds == cuts[0]].any()
    ends = len(cuts) > 1 + starts and (shares[thresholds == cuts[-1]] == 1).all()
    return float(cuts[0]) if starts else low, float(cuts[-1]) if ends else high
