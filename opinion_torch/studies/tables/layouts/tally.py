"""From rows of answers to the one long form: a cumulative share for each population, time and threshold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...._support.messages import option
from ....training.data.relative_axis import RelativeAxis
from ..answers.axis import Axis
from ..answers.coding import NO_ANSWER
from ..limits import check_limit
from ..wording import counted
from .rows import WAVE


@dataclass(frozen=True)
class LongForm:
    """Rows of population, time, threshold, share and size (NaN where unknown), each share given once."""

    frame: pd.DataFrame
    scale: tuple[float, float]
    answers: tuple[str, ...] | None
    dated: bool  # times are seconds since 1970
    axis: RelativeAxis | None = None
    persons: pd.DataFrame | None = None  # the single answers, where the table says who gave them


def tally(rows: pd.DataFrame, axis: Axis, dated: bool, notes: list[str], *, sized: bool = True) -> LongForm:
    """Add up rows of population, time, answer, people and, optionally, the weight of each person."""
    weight = rows.get("weight", 1.0)
    mass = (rows["people"] * weight).where(rows["answer"] != NO_ANSWER, 0.0).fillna(0.0)
    groups = rows.groupby(WAVE, observed=True)
    waves, wave, width = groups.size().index, groups.ngroup().to_numpy(), len(axis.labels)
    check_limit("shares", len(waves) * (width - 1))
    cell = wave * width + rows["answer"].clip(lower=0).to_numpy()
    below = np.bincount(cell, mass, len(waves) * width).reshape(-1, width).cumsum(1)
    squares = np.bincount(wave, (mass * weight).fillna(0.0), len(waves))
    fielded = below[:, -1] > 0
    if not fielded.all():
        notes.append(f"Dropped {counted(int((~fielded).sum()), 'wave')} in which nobody answered.")
    below, total = below[fielded, :-1], below[fielded, -1]
    frame = waves[fielded].repeat(width - 1).to_frame(index=False)
    frame["threshold"] = np.tile(axis.edges[1:-1], len(total))
    frame["share"] = (below / total[:, None]).ravel()
    # Kish's effective size, (Σw)² / Σw², which is the number of people where all weights are equal.
    # Rounded, so that a poll of 1,000 does not come back as 1000.0000000000002.
    sizes = (total * (total / squares[fielded])).round(9)
    frame["size"] = sizes.repeat(width - 1) if sized else np.nan
    persons = rows[mass > 0] if "trial" in rows else None
    return LongForm(frame, axis.scale, axis.labels, dated, axis.relative, persons)


def note_pooling(waves: int, sized: bool, notes: list[str]) -> None:
    """Say that some waves had several polls."""
    if waves:
        notes.append(
            f"Pooled several polls at one time {'by size' if sized else 'with equal weights'} in "
            f"{counted(waves, 'wave')}. If their question or group differs, give {option.where} or {option.population}."
        )
