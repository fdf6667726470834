"""Holding data out: which part a fit may see, and which part it then has to predict."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..data.observations import Observations
from .densities import has_next
from .robust import FEWEST_CLUSTERS

LONG_SERIES = 6  # waves, from which on the late ones are held out and not whole populations


class Fold(NamedTuple):
    """Fit to `train`. Then predict the wave after each of `origins` in `test`, or all of `test` from its start.

    `populations` gives the place of each of the test's populations in the whole data.
    """

    train: Observations
    test: Observations
    origins: Tensor | None
    populations: list[int]


def split(data: Observations, count: int) -> tuple[str, list[Fold]]:
    """The name of the scheme and up to `count` folds. There are none if the data is too little."""
    changing = data._changing
    if len(changing) >= FEWEST_CLUSTERS and data.waves.double().median() < LONG_SERIES:
        parts = [changing[fold::count] for fold in range(count)]
        keep = data.keep_populations
        return "populations left out", [
            Fold(keep(sorted({*changing} - {*part})), keep(part), None, part) for part in parts
        ]
    # Late means the last third of the times, once there is some change to learn from.
    times = data.times[data.times > data.start[:, None]].unique()
    late = times[max(1, len(times) - max(1, round((len(times) + 1) / 3))) :].numpy()
    blocks = [block for block in np.array_split(late, count) if len(block)]
    folds = [fold_after(data, block[0], block[-1]) for block in blocks]
    folds = [fold for fold in folds if fold.origins is not None and fold.origins.any()]
    return "later waves" if folds else "none", folds


def fold_after(data: Observations, first: float, last: float) -> Fold:
    """The fold that fits all waves before `first`, and predicts those from `first` to `last` one wave ahead."""
    following = data.times.roll(-1, dims=1)
    origins = has_next(data) & (following >= first) & (following <= last)
    return Fold(data.keep_waves(data.times < first), data, origins, list(range(len(data.populations))))
