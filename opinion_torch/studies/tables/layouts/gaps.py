"""Polls that are not whole: they lack an answer, in a blank cell or an absent row, or add up to too much."""

from datetime import timedelta

import numpy as np
import pandas as pd

from ...._support.messages import InputError
from ..answers.axis import Axis
from ..answers.coding import NO_ANSWER
from ..table import Table
from ..times.dates import EPOCH
from ..wording import counted, listed, quoted
from .rows import WAVE

_ROUNDING = 0.025  # of the whole, by which rounded shares may miss it
_SHORT = 0.95  # of the usual total
_OVERFULL = 1.1  # of the whole
_MOST_NAMED = 3


def count_gaps(rows: pd.DataFrame, polls: pd.DataFrame) -> pd.Series:
    """For each poll, how many of the table's answers it has no value for."""
    answers = rows[rows["answer"] != NO_ANSWER]
    filled = answers.dropna(subset="amount").groupby("poll")["answer"].nunique()
    gaps = answers["answer"].nunique() - filled.reindex(polls.index, fill_value=0)
    # Rows that each have a size of their own look like several polls, but together they are one.
    repeats = (
        answers.duplicated([*WAVE, "answer"])
        .groupby([answers[name] for name in WAVE], observed=True)
        .transform("any")
    )
    parts = answers.groupby(WAVE, observed=True)["poll"].transform("nunique")
    return gaps.mask(polls.index.isin(answers["poll"][(parts > 1) & ~repeats]), 0)


def mend_gaps(
    table: Table, rows: pd.DataFrame, polls: pd.DataFrame, whole: pd.Series | None, axis: Axis, dated: bool
) -> pd.DataFrame:
    """Give a single gap what its poll lacks, drop other polls that fall short, and take the rest as zero."""
    gapped = (polls["gaps"] > 0) & (polls["answers"] > 0)
    if not gapped.any():
        return rows
    answers = rows[rows["answer"] != NO_ANSWER]
    every = np.unique(answers["answer"])
    filled = answers[answers["poll"].map(gapped)].dropna(subset="amount").groupby("poll")["answer"].unique()

    def named(chosen: pd.Series, totals: bool = True) -> str:
        words = []
        for poll in polls.index[chosen][:_MOST_NAMED]:
            lacking = listed((axis.labels[at] for at in np.setdiff1d(every, filled[poll])), 3)
            what = "value" if answers["amount"][answers["poll"] == poll].isna().any() else "row"
            total = f" and adds up to {polls['total'][poll]:,.6g}" * totals
            words.append(
                f"{_poll_name(table, polls, poll, dated)} has no {what} for the answer {lacking}{total}"
            )
        return "; ".join(words) + (
            f"; and {chosen.sum() - _MOST_NAMED:,} more" * int(chosen.sum() > _MOST_NAMED)
        )

    fill = drop = settled = gapped & False
    if whole is not None:
        part = polls["total"] / whole
        complete = part[(polls["gaps"] == 0) & (polls["answers"] > 0)].dropna()
        usual, least = (complete.median(), complete.quantile(0.05)) if len(complete) else (part.max(),) * 2
        settled = gapped & (part >= 1 - _ROUNDING)
        if abs(usual - 1) <= _ROUNDING:
            # What is lacking may also belong to a non-answer that has no value.
            others = rows[rows["answer"] == NO_ANSWER].groupby("poll")["amount"].count()
            others = others.reindex(polls.index, fill_value=0)
            fill = gapped & (part < 1 - _ROUNDING) & (polls["gaps"] == 1) & (others == others.max())
        drop = gapped & ~fill & (part < min(_SHORT * usual, least))
    zero = gapped & ~fill & ~drop & ~settled
    if blank := int((answers["amount"].isna() & answers["poll"].map(settled)).sum()):
        table.notes.append(f"Took {counted(blank, 'blank cell')} as zero, where the poll is whole already.")
    if zero.any():
        table.notes.append(
            f"Took what is lacking as zero in {counted(int(zero.sum()), 'poll')}: {named(zero, whole is not None)}."
        )
    if fill.any():
        table.notes.append(
            f"Filled the gap with the rest of the whole in {counted(int(fill.sum()), 'poll')}: {named(fill)}."
        )
        added = rows[rows["poll"].map(fill)].drop_duplicates("poll")
        added = added.assign(
            answer=[np.setdiff1d(every, filled[poll])[0] for poll in added["poll"]],
            amount=added["poll"].map(whole - polls["total"]),
        )
        rows = pd.concat([rows, added], ignore_index=True)
    why = f"too far from a whole: {named(drop)}" if drop.any() else ""
    return drop_polls(rows, rows["poll"].map(drop), why, "for lack of whole polls", "", table.notes)


def drop_overfull(table: Table, rows: pd.DataFrame, polls: pd.DataFrame, dated: bool) -> pd.DataFrame:
    """Drop each row of shares that adds up to far more than a whole, as after a slip in typing, if most are whole."""
    if "row" not in polls:  # in a long table, two polls at one time add up to two wholes
        return rows
    for whole in (1, 100):
        part = polls["total"][polls["answers"] > 0] / whole
        if ((part - 1).abs() <= _ROUNDING).mean() > 0.5:
            over = part.index[part > _OVERFULL]
            why = "too far from a whole: " + "; ".join(
                f"{_poll_name(table, polls, at, dated)} adds up to {whole * part[at]:,.6g}"
                for at in over[:_MOST_NAMED]
            )
            return drop_polls(rows, rows["poll"].isin(over), why, "for lack of whole polls", "", table.notes)
    return rows


def drop_polls(
    rows: pd.DataFrame, bad: pd.Series, why: str, lack: str, cure: str, notes: list[str]
) -> pd.DataFrame:
    """Drop the `bad` rows, and by name the populations that this leaves with fewer than two waves."""
    if not bad.any():
        return rows

    def waves(part: pd.DataFrame) -> pd.Series:
        return part[part["amount"] > 0].groupby("population", observed=False)["time"].nunique()

    dropped = f"Dropped {counted(rows['poll'][bad].nunique(), 'poll')} {why}.{cure}"
    before, after = waves(rows), waves(rows[~bad])
    if (not (after > 1).any() and (before > 1).any()) or not after.any():
        raise InputError(f"Too few waves are left, since change needs at least two. {dropped}")
    notes.append(dropped)
    lost = before.index[(after < 2) & (after < before)]
    if len(lost):
        notes.append(f"Dropped {counted(len(lost), 'population')} {lack}: {listed(lost)}.")
    rows = rows[~bad & ~rows["population"].isin(lost)]
    return rows.assign(population=rows["population"].cat.remove_categories(lost))


def _poll_name(table: Table, polls: pd.DataFrame, poll: int, dated: bool) -> str:
    time = polls["time"][poll]
    when = str(EPOCH + timedelta(seconds=time)).removesuffix(" 00:00:00") if dated else f"time {time:.10g}"
    if "row" in polls:
        row = table.locate(polls["row"][poll])
        return f"{row[0].lower()}{row[1:]} ({when})"
    return f"{quoted(polls['population'][poll])} at {when}"
