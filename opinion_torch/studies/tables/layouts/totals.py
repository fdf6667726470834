"""What the values of a poll add up to: whether they are counts or shares, and what a gap among them means."""

from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from ...._support.messages import InputError, option
from ..answers.axis import Axis
from ..answers.coding import NO_ANSWER
from ..table import Table
from ..wording import listed, span
from .gaps import count_gaps, drop_overfull, drop_polls, mend_gaps
from .rows import WAVE
from .tally import LongForm, note_pooling, tally

_MOST_OTHERS = 12


@dataclass(frozen=True)
class Polls:
    """Rows of population, time, poll, answer, amount and, where known, the poll's size and row."""

    rows: pd.DataFrame
    axis: Axis
    dated: bool
    shares: bool | None  # whether the table says that the amounts are shares; None leaves it to their totals
    counts: bool = False  # the user says that they are counts
    rest: pd.DataFrame | None = None  # by population, time and poll: other values that may be "don't know"


def tally_polls(table: Table, given: Polls) -> LongForm:
    """Add up the polls, each rescaled to a whole and weighted by its size."""
    notes, keys = table.notes, [*WAVE, "poll"]
    answered = given.rows["answer"] != NO_ANSWER
    grouped = given.rows.assign(answers=given.rows["amount"].where(answered)).groupby(keys, observed=True)
    polls = grouped[["answers", "amount"]].sum().rename(columns={"amount": "total"})
    polls = polls.join(grouped[[name for name in ("size", "row") if name in given.rows]].max())
    rest = pd.DataFrame() if given.rest is None else given.rest.reindex(polls.index).reset_index(drop=True)
    rows, polls = given.rows.assign(poll=grouped.ngroup()), polls.reset_index()
    if not (polls["answers"] > 0).any():
        raise InputError("Every count or share in the table is zero or blank.")
    polls["gaps"] = count_gaps(rows, polls)
    sized = "size" in polls and bool(polls["size"].notna().any())
    whole, shares = _whole(polls, rest, given, sized, notes)
    rows = mend_gaps(table, rows, polls, whole, given.axis, given.dated)
    if shares or (sized and whole is None and not given.counts):
        rows = drop_overfull(table, rows, polls, given.dated)
    rows = rows.assign(amount=rows["amount"].where(rows["answer"] != NO_ANSWER).fillna(0.0))
    if sized:
        unsized = (polls["answers"] > 0) & ~(polls["size"] > 0)
        cure = f" {option.size} also takes one number for all polls."
        rows = drop_polls(rows, rows["poll"].map(unsized), "with no size", "for lack of sizes", cure, notes)
    total = rows.groupby("poll")["amount"].transform("sum")
    sums = span(total[total > 0].min(), total.max())
    if sized or shares:
        people = (rows["amount"] / total * (rows["size"] if sized else 1)).fillna(0.0)
        if not sized:
            fractions = whole is not None and (whole == 1).all()
            doubt = "" if fractions or given.shares else f" Give {option('size', 'sum')} if they are counts."
            notes.append(
                f"The values are taken as {'fractions' if fractions else 'percentages'}, not as counts.{doubt}"
            )
        if not people.equals(rows["amount"]) and sums not in ("1", "100"):
            notes.append(f"The answers of a poll add up to {sums}; each poll was rescaled to a whole.")
            if sized:
                notes[-1] += " Its size is kept as given, with any people who gave none of these answers."
    else:
        people = rows["amount"]
        if not given.counts and (given.shares is None or _like_percentages(polls["total"], polls["total"])):
            notes.append(
                f"The values are taken as counts of {sums} people. If they are shares, give {option.size} with "
                "a column or a number."
            )
    used = rows[people > 0].groupby(WAVE, observed=True)["poll"].nunique()
    note_pooling(int((used > 1).sum()), sized or not shares, notes)
    return tally(rows.assign(people=people), given.axis, given.dated, notes, sized=sized or not shares)


def _whole(
    polls: pd.DataFrame, rest: pd.DataFrame, given: Polls, sized: bool, notes: list[str]
) -> tuple[pd.Series | None, bool]:
    """What each poll should add up to, if that is known, and whether the values are shares.

    Values in `rest` that complete the polls are added to their totals.
    """
    fielded = polls["answers"] > 0
    complete = fielded & (polls["gaps"] == 0)
    complete = complete if complete.any() else fielded
    if given.counts:
        return None, False
    fractions = polls["total"].max() < 1.5
    if sized and not fractions and not given.shares:
        ratios = (polls["total"] / polls["size"])[complete & (polls["size"] > 0)]
        if len(ratios) and ratios.between(0.97, 1.03).all():
            return polls["size"], False
    whole = pd.Series(1.0 if fractions else 100.0, polls.index)
    if names := _completing(
        (polls["total"] / whole)[complete], rest[complete] / whole[0] if len(rest) else rest
    ):
        notes.append(f"With {listed(names)}, which is left out, the values of a poll add up to {whole[0]:g}.")
        polls["total"] += rest[names].sum(axis=1)
        polls["gaps"] += rest[names].isna().sum(axis=1) * (polls["gaps"] > 0)
    elif not fractions and not given.shares:
        if not _like_percentages(polls["total"][complete], polls["total"][fielded]):
            return None, False
        if given.shares is False and not sized:  # a column of counts
            return None, False
    return whole, True


def _like_percentages(complete: pd.Series, every: pd.Series) -> bool:
    """Whether totals are near 100, or fall short of it by as much as a "don't know" that was left out."""
    if complete.between(85, 105).all() and every.max() <= 105:
        return True
    # The same total in every poll is rather the number of people in a small panel.
    usual = complete.between(50, 105).mean() >= 0.95 and (every <= 105).mean() >= 0.95
    return bool(usual and complete.median() >= 70 and every.round(6).nunique() > 1)


def _completing(totals: pd.Series, rest: pd.DataFrame) -> list[str]:
    """The fewest of the other values that bring nearly every total to 1, where it is not there already."""

    def misfit(names: tuple[str, ...]) -> float:
        sums = totals + rest[list(names)].sum(axis=1) if names else totals
        return float((sums - 1).abs().quantile(0.9, interpolation="higher"))

    if misfit(()) <= 0.025:
        return []
    others = list(rest.columns[(rest.max() <= 1.025 - totals.min())][:_MOST_OTHERS])
    for count in (1, 2, 3):
        best = min(combinations(others, count), key=misfit, default=())
        if best and misfit(best) <= 0.025:
            return list(best)
    return []
