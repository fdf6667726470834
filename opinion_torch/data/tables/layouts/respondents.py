"""Tables of single answers: a row for each respondent and wave, or a column for each wave."""

import numpy as np
import pandas as pd

from ...._messages import InputError, option
from ..answers.coding import code_answers
from ..cells import is_blank, text
from ..numbers import amounts
from ..table import Column, Table
from ..wording import counted, quoted
from .rows import describe, groups, repeat, waves
from .tally import LongForm, tally


def row_per_respondent(table: Table) -> LongForm:
    """Each row is one answer."""
    options = table.options
    layout = "a row for each person and wave" if options.person else "a row for each respondent"
    if options.person:
        options.refuse(layout, "count", "size")
    options.refuse(f"{layout} (for counts or shares, give {option.count})", "size")
    rows, dated = waves(table, aggregated=False)
    answer = table.column(options.answer or "answer")
    rows = _with_weights(table, rows, layout, answer)
    if options.person:
        rows["person"] = _persons(table, rows, "in one wave")
        if not rows["person"].duplicated().any():
            raise InputError(
                f"Nobody in {quoted(options.person)} answers in two waves of one population. Check that ids "
                f"and {option.population} stay the same from wave to wave, or leave out {option.person}."
            )
    rows, axis = code_answers(table, [answer], rows)
    return tally(rows, axis, dated, table.notes)


def column_per_wave(table: Table) -> LongForm:
    """Each row is one person, with an answer in each of several columns."""
    options, layout = table.options, "a column for each wave"
    options.refuse(layout, "time", "answer", "size", "wave_order")
    if options.time_unit:
        raise InputError(
            f"{option.time_unit} applies to dates, but {option.waves} are at times 0, 1, 2... Leave it out."
        )
    rows = _with_weights(table, groups(table, aggregated=False), layout)
    rows["person"] = (
        _persons(table, rows.assign(time=0), "in one population") if options.person else rows.index
    )
    columns = [table.column(name) for name in options.waves]
    rows = repeat(rows, len(columns)).assign(time=np.tile(np.arange(len(columns), dtype=float), len(rows)))
    rows, axis = code_answers(table, columns, rows)
    return tally(rows, axis, False, table.notes)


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


def _persons(table: Table, rows: pd.DataFrame, within: str) -> np.ndarray:
    """A number for the person in each row. Ids count within a population, and letter case matters."""
    column = table.column(table.options.person or "")
    ids = pd.factorize(np.array([text(cell) for cell in column.cells], dtype=object))[0][column.codes]
    if (blank := column.each(is_blank)).any():
        ids[blank] = -1 - np.arange(blank.sum())
        table.notes.append(
            f"Took {counted(int(blank.sum()), 'row')} with nothing in {quoted(column.name)} as different people."
        )
    seen = rows[["population", "time"]].assign(id=ids)
    if (again := seen.duplicated().to_numpy()).any():
        second = int(again.argmax())
        first = int((seen == seen.iloc[second]).all(axis=1).to_numpy().argmax())
        column.fail(
            second,
            f"comes twice {within}. {column.locate(column.rows[first])} is the other, and the table has "
            f"{counted(int(again.sum()), 'such repeat')}. Remove them, or if ids start anew in each group or "
            f"question, name its column in {option.population} or keep one with {option.where}.",
        )
    return seen.groupby(["population", "id"], observed=True).ngroup().to_numpy()
