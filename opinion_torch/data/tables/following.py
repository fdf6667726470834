"""From rows that say who answered to `People`."""

import numpy as np
import pandas as pd
import torch

from ..people import People
from .layouts.rows import WAVE
from .limits import LIMITS
from .wording import counted


def follow(answers: pd.DataFrame, waves: pd.DataFrame, notes: list[str]) -> People | None:
    """Each person's answers, or None if they are too many to hold.

    `answers` has population, time, person, answer, value, people and maybe weight. `waves` gives the
    `group` and `wave`, the two indices in `Observations`, of each population and time that was kept.
    """
    rows = answers.merge(waves, on=WAVE)
    person, width = pd.factorize(rows["person"])[0], int(waves["wave"].max()) + 1
    # A row with a count stands for that many people, who share any fraction.
    copies = np.ones(person.max() + 1)
    copies[person] = np.ceil(rows["people"])
    if copies.sum() * width > LIMITS["shares"]:
        notes.append(
            f"People are not followed one by one: {copies.sum():,.0f} of them in {counted(width, 'wave')} are "
            f"past the limit of {LIMITS['shares']:,} answers."
        )
        return None
    population = np.zeros(len(copies), np.int64)
    codes = np.full((len(copies), width), -1, np.int64)
    values, weights = np.full(codes.shape, np.nan), np.zeros(codes.shape)
    cells = person, rows["wave"].to_numpy()
    population[person], codes[cells], values[cells] = rows["group"], rows["answer"], rows["value"]
    weights[cells] = rows.get("weight", 1.0) * rows["people"] / copies[person]
    # Sorted by their answers, so that neither an id nor the order of the rows can be told from the result.
    order = np.lexsort([*weights.T[::-1], *values.T[::-1], population])
    order = order.repeat(copies[order].astype(int))
    everywhere = (codes[order] >= 0).sum(1) == waves.groupby("group").size().to_numpy()[population[order]]
    notes.append(
        f"Kept the answers of each person: {len(order):,} in all, {everywhere.sum():,} of them in every wave."
    )
    parts = {"population": population, "answers": codes, "values": values, "weights": weights}
    return People(**{name: torch.from_numpy(part[order]) for name, part in parts.items()})
