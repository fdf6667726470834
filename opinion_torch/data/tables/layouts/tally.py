"""From rows of answers to the one long form: a cumulative share for each population, time and threshold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...._messages import InputError, option
from ..answers.axis import Axis
from ..answers.coding import NO_ANSWER
from ..limits import check_limit
from ..wording import counted, span

WAVE = ["population", "time"]


@dataclass(frozen=True)
class LongForm:
    """Rows of population, time, threshold, share and size (NaN where unknown), each share given once."""

    frame: pd.DataFrame
    scale: tuple[float, float]
    answers: tuple[str, ...] | None
    dated: bool  # times are seconds since 1970


def tally(rows: pd.DataFrame, axis: Axis, dated: bool, notes: list[str], *, sized: bool = True) -> LongForm:
    """Add up rows of population, time, answer, people and, optionally, the weight of each person."""
    weight = rows.get("weight", 1.0)
    mass = (rows["people"] * weight).where(rows["answer"] != NO_ANSWER, 0.0).fillna(0.0)
    groups = rows.groupby(WAVE, observed=True)
    waves, wave, width = groups.size().index, groups.ngroup().to_numpy(), len(axis.labels)
    check_limit("shares", len(waves) * (width - 1), f"Keep fewer populations or waves with {option.where}.")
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
    return LongForm(frame, axis.scale, axis.labels, dated)


def tally_polls(
    rows: pd.DataFrame, axis: Axis, dated: bool, notes: list[str], *, shares: bool | None
) -> LongForm:
    """Add up rows of population, time, poll, answer, amount and, optionally, the size of the poll.

    `shares` says whether the amounts are shares or counts. None leaves that to their totals.
    """
    answered = rows["answer"] != NO_ANSWER
    if blank := int((rows["amount"].isna() & answered).sum()):
        notes.append(f"Took {counted(blank, 'blank cell')} among the counts or shares as zero.")
    rows = rows.assign(amount=rows["amount"].where(answered).fillna(0.0), everyone=rows["amount"])
    polls = rows.groupby([*WAVE, "poll"], observed=True)
    total = polls["amount"].transform("sum")
    totals = polls[["amount", "everyone"]].sum().query("amount > 0")
    if totals.empty:
        raise InputError("Every count or share in the table is zero or blank.")
    sums = span(totals["amount"].min(), totals["amount"].max())
    fractions = totals["everyone"].max() < 1.5
    hundreds = totals["everyone"].between(85, 105).all()
    sized = "size" in rows and bool(rows["size"].notna().any())
    if sized:
        if (unsized := (total > 0) & ~(rows["size"] > 0)).any():
            lost = len(rows[unsized].groupby([*WAVE, "poll"], observed=True))
            notes.append(f"Dropped {counted(lost, 'poll')} with no size.")
        people = (rows["amount"] / total * rows["size"]).fillna(0.0)
    elif shares or fractions or (shares is None and hundreds):
        people = (rows["amount"] / total).fillna(0.0)
        notes.append(f"The values are taken as {'fractions' if fractions else 'percentages'}, not as counts.")
    else:
        people, sized = rows["amount"], True
        if shares is None or hundreds:
            notes.append(
                f"The values are taken as counts of {sums} people. If they are shares, give {option.size}."
            )
    if not people.equals(rows["amount"]) and sums not in ("1", "100"):
        notes.append(f"The answers of a poll add up to {sums}; each poll was rescaled to a whole.")
    used = rows[people > 0].groupby(WAVE, observed=True)["poll"].nunique()
    note_pooling(int((used > 1).sum()), sized, notes)
    return tally(rows.assign(people=people), axis, dated, notes, sized=sized)


def note_pooling(waves: int, sized: bool, notes: list[str]) -> None:
    """Say that some waves had several polls."""
    if waves:
        notes.append(
            f"Pooled several polls at one time {'by size' if sized else 'with equal weights'} in "
            f"{counted(waves, 'wave')}. If their question or group differs, give {option.where} or {option.population}."
        )
