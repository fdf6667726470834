"""Sizes read off the data, so that a fit needs no settings and is the same in any units."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ...training.data.observations import Observations
from ..tables.cells import number

MOST_GAPS = 500  # in a series; a few waves close together must not set the time step of a long one
FASTEST_PER_GAP, FASTEST_PER_SERIES = 20, 400  # rate × time, at which the work is long done


class Scales(NamedTuple):
    """The width of the opinion axis, the usual time between waves, and the longest series.

    `ceiling` is a rate so fast that its work is done before the next wave. Faster ones only slow the solver.
    `low` is where the axis starts.
    """

    span: float
    gap: float
    horizon: float
    ceiling: float
    low: float

    @classmethod
    def of(cls, data: Observations, waves: torch.Tensor | None = None) -> "Scales":
        """Return the sizes. `waves` may give other times for each population's start and later waves."""
        times = (torch.cat([data.start[:, None], data.times], dim=1) if waves is None else waves).numpy()
        gaps = np.diff(times)[np.diff(times) > 0]
        horizon = float(np.nanmax(times - times[:, :1]))
        usual, shortest = (max(float(gap), horizon / MOST_GAPS) for gap in (np.median(gaps), gaps.min()))
        ceiling = min(FASTEST_PER_GAP / shortest, math.inf if data.grid else FASTEST_PER_SERIES / horizon)
        return cls(data.scale[1] - data.scale[0], usual, horizon, ceiling, data.scale[0])

    @property
    def rate(self) -> float:
        """The middle, on a log scale, of the rates that the waves can resolve."""
        return 1 / math.sqrt(self.gap * self.horizon)


def default_edges(data: Observations) -> list[float]:
    """Two to five bins of distance. Those of a table end on round numbers."""
    span = data.scale[1] - data.scale[0]
    if len(shown := _shown_distances(data)):
        fifths = {_round(distance) for distance in np.quantile(shown, [0.2, 0.4, 0.6, 0.8])}
        inner = sorted(edge for edge in fifths if shown.min() < edge < shown.max())
        return [0.0, *inner, _round(span, up=True)]
    if data.axis is not None:
        return data.axis.default_edges()
    edges = answer_bins(data)
    # Arrays may be in any unit, and so may the codes of a few answers. Their bins then do not depend on it.
    if not data.answers:
        return edges
    if abs((number(data.answers[0]) - data.scale[0]) / span - 0.5 / len(data.answers)) < 1e-4:
        return edges
    step, end = _round(edges[1]), span if span % 1 == 0 else _round(span, up=True)
    inner = [round(k * step, 12 - math.floor(math.log10(step))) for k in range(len(edges) - 1)]
    return [edge for edge in inner if edge <= edges[-2] + step / 4] + [end]


def answer_bins(data: Observations) -> list[float]:
    """Bins that are whole numbers of answers wide if the answers are equally wide, and otherwise equal."""
    low, high = data.scale
    cuts = data.thresholds[data.thresholds.isfinite()].unique().numpy()
    answers = len(cuts) + 1
    if answers < 3 or not np.allclose(np.diff(np.r_[low, cuts, high]) / (high - low), 1 / answers):
        return np.linspace(0, high - low, min(5, max(2, len(cuts))) + 1).tolist()
    width = math.ceil((answers - 1) / 5)
    return [step * (high - low) / answers for step in range(0, answers - width, width)] + [high - low]


def _shown_distances(data: Observations) -> np.ndarray:
    if data.people is None or data.people.shown is None:
        return np.zeros(0)
    distances = (data.people.shown[:, 1:] - data.people.values[:, :-1, None]).abs().numpy()
    return distances[distances > 0]


def _round(value: float, up: bool = False) -> float:
    """The nearest number of one significant digit, or of the form 1.5 or 2.5. With `up`, the next that is no less."""
    power = math.floor(math.log10(value))
    choices = [float(f"{digits}e{power}") for digits in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10)]
    allowed = [one for one in choices if not up or one >= value * (1 - 1e-12)]
    return min(allowed, key=lambda one: abs(one - value))
