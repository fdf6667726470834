"""Sizes read off the data, so that a fit needs no settings and is the same in any units."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..data.observations import Observations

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
    def of(cls, data: Observations) -> "Scales":
        times = torch.cat([data.start[:, None], data.times], dim=1).numpy()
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
    """Two to five bins of distance: whole numbers of answers wide if answers are equally wide, else equal."""
    if data.axis is not None:
        return data.axis.default_edges()
    low, high = data.scale
    cuts = data.thresholds[data.thresholds.isfinite()].unique().numpy()
    answers = len(cuts) + 1
    if answers < 3 or not np.allclose(np.diff(np.r_[low, cuts, high]) / (high - low), 1 / answers):
        return np.linspace(0, high - low, min(5, max(2, len(cuts))) + 1).tolist()
    width = math.ceil((answers - 1) / 5)
    # Few pairs are nearly the whole scale apart, so the last bin is the widest.
    return [step * (high - low) / answers for step in range(0, answers - width, width)] + [high - low]
