"""Tables of single answers: a row for each respondent and wave, or a column for each wave."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..answers.coding import code_answers
from ..arms import arms_of
from ..numbers import amounts
from ..persons import identified
from ..populations import populations
from ..table import Column, Table
from ..wording import counted, listed, quoted
from .rows import describe, groups, repeat, waves
from .shown import shown_columns
from .tally import LongForm, tally


def row_per_respondent(table: Table) -> LongForm:
    """Each row is one answer."""
    options = table.options
    layout = "a row for each person and wave" if options.person else "a row for each respondent"
    if options.person:
        options.refuse(layout, "count", "size")
    options.refuse(f"{layout} (for counts or shares, give {option.count})", "size")
    rows, dated = waves(table, aggregated=False)
    if options.person:
        rows = identified(table, rows)
        rows["trial"] = rows.groupby(["population", "id"], observed=True).ngroup()
        if not rows["trial"].duplicated().any():
            raise InputError(
                f"Nobody in {quoted(options.person)} answers in two waves of one population. Check that ids "
                f"and {option.population} stay the same from wave to wave, or leave out {option.person}."
            )
        if table.whole:
            rows["arm"] = _one_arm_each(table, rows)
        if not options.shown:
            del rows["id"]  # ids then count within a population
    answer = table.column(options.answer or "answer")
    rows = _with_weights(table, rows, layout, answer)
    rows, axis = code_answers(table, [answer], rows, shown_columns(table))
    return tally(rows, axis, dated, table.notes)


def column_per_wave(table: Table) -> LongForm:
    """Each row is one person or one trial, with an answer in each of several columns."""
    options, layout = table.options, "a column for each wave"
    options.refuse(layout, "time", "answer", "size", "wave_order")
    if options.time_unit:
        raise InputError(
            f"{option.time_unit} applies to dates, but {option.waves} are at times 0, 1, 2... Leave it out."
        )
    rows = _with_weights(table, identified(table, groups(table, aggregated=False)), layout)
    if options.arm:
        rows["arm"] = arms_of(table)
    people, count = len(rows), len(options.questions)
    question = np.repeat(np.arange(count), [len(names) for names in options.questions])
    rows = repeat(rows, len(question)).assign(
        time=np.tile(np.concatenate([np.arange(float(len(names))) for names in options.questions]), people),
        trial=(np.arange(people)[:, None] * count + question).ravel(),
    )
    if count > 1:
        rows["population"] = populations(table, options.questions)[rows["trial"].to_numpy()]
    rows, axis = code_answers(
        table, [table.column(name) for name in options.waves], rows, shown_columns(table)
    )
    if options.arm:
        for place, names in enumerate(options.questions):
            _check_later_columns(rows[rows["trial"] % count == place], names)
    return tally(rows if table.whole else rows.drop(columns="arm", errors="ignore"), axis, False, table.notes)


def _with_weights(
    table: Table, rows: pd.DataFrame, layout: str, answer: Column | None = None
) -> pd.DataFrame:
    """Add how many people each row stands for, and the weight of each."""
    count = None if table.options.person and answer else table.optional(table.options.count, "count")
    weight = table.column(table.options.weight) if table.options.weight else None
    describe(table, layout, answer, count, weight)
    if table.has("weight") and not weight:
        table.notes.append(
            f"The column 'weight' was not used. Give {option('weight', 'weight')} to weight the answers."
        )
    rows["people"] = 1.0
    for name, column in (("people", count), ("weight", weight)):
        if column:
            rows[name] = amounts(table, [column], people=column is count)[0][:, 0]
            if void := int((~(rows[name] > 0)).sum()):
                table.notes.append(f"Dropped {counted(void, 'row')} where {column.name} is blank or zero.")
    return rows


def _one_arm_each(table: Table, rows: pd.DataFrame) -> pd.Categorical:
    """The arm of each row's person, who need not have it written in every row."""
    arms = arms_of(table)
    own = pd.Series(arms.codes).groupby(rows["trial"]).transform("max").to_numpy()
    table.column(table.options.person or "").refuse(
        (arms.codes >= 0) & (arms.codes != own),
        f"has another value of {listed(table.arm_names())} in another wave of the same population. Give each person "
        f"one value, such as their first; or, if the waves are separate trials, name it in {option.population}.",
    )
    return pd.Categorical.from_codes(own, arms.categories)


def _check_later_columns(rows: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse arms that start in one column of a question and go on in different ones."""
    used = rows.dropna(subset="value").groupby("arm", observed=True)["time"].unique()
    patterns = {tuple(sorted(map(int, times))): str(arm) for arm, times in used.items() if len(times) > 1}
    for one, other in combinations(patterns, 2):
        if one[0] == other[0] and set(one[1:]).isdisjoint(other[1:]):
            raise InputError(
                f"The later answers of the arm {quoted(patterns[one])} are in {listed(names[t] for t in one[1:])} and "
                f"those of {quoted(patterns[other])} in {listed(names[t] for t in other[1:])}. {option.waves} puts "
                "each column at a later time, so the arms' steps would differ in length. Merge the columns that "
                f"are one wave; or, if the times do differ, give a row for each person and wave, with {option.time}."
            )
