"""Holding data out: which part a fit may see, and which part it then has to predict."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...training.data.densities import has_next
from ...training.data.observations import Observations
from .robust import FEWEST_CLUSTERS

LONG_SERIES = 6  # waves


class Fold(NamedTuple):
    """Fit to `train`. Then predict the wave after each of `origins` in `test`, or all of `test` from its start.

    `populations` gives the place of each of the test's populations in the whole data.
    """

    train: Observations
    test: Observations
    origins: Tensor | None
    populations: list[int]


def split(data: Observations, count: int) -> tuple[str, list[Fold]]:
    """The name of the scheme and up to `count` folds: of whole populations if there are enough, else of late waves."""
    changing = data._changing
    if len(changing) < FEWEST_CLUSTERS:
        return later_waves(data, count)
    folds = []
    for part in (changing[fold::count] for fold in range(count)):
        train, test = (data.keep_populations(rows) for rows in (sorted({*changing} - {*part}), part))
        folds.append(Fold(train, test, has_next(test) if is_long(data) else None, part))
    return "populations left out", folds


def is_long(data: Observations) -> bool:
    """Whether the series are so long that each wave is predicted from the one before, and not from the start."""
    return bool(data.waves.double().median() >= LONG_SERIES)


def later_waves(data: Observations, count: int) -> tuple[str, list[Fold]]:
    """The name of the scheme and folds that each predict some late waves. There are none if the data is too little."""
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
