"""Trackers, with times across the top and answers down the side."""

from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..answers.coding import code_answers
from ..cells import key, text
from ..limits import check_limit
from ..numbers import amounts, loose_numbers, one_size, sizes
from ..populations import is_unnamed, population_columns, population_names, populations
from ..table import Column, Table
from ..times.column import header_times
from ..wording import listed, quoted, suggestion
from .rows import WAVE, describe, groups, repeat, sums_are_sizes
from .tally import LongForm
from .totals import Polls, tally_polls


def tracker(table: Table) -> LongForm:
    """Each column under a time is one poll of each population."""
    options, layout = table.options, "dates across and answers down"
    options.refuse(layout, "count", "weight", "axis")
    times, dated = header_times(table)
    place = _label_place(table)
    _group_by_dimensions(table, place)
    labels = table.column(place)
    if not options.answers and len(labels.present()) > 120:
        raise InputError(
            f"The table has too many rows for a tracker. If each is a respondent, give {option.waves}."
        )
    check_limit("distinct answers", len(labels.present()), f"Keep one question with {option.where}.")
    named = bool(labels.among([options.size or "size"]).any())
    size, counts = one_size(table, named), sums_are_sizes(table, named)
    size_row = [] if size or counts else [options.size or "size"]
    wanted = _named_rows(table, labels, size_row)
    check_limit("shares", len(table) * len(times))
    others = ~wanted
    for column in population_columns(table):
        others &= ~column.each(is_unnamed)
    rest = _rest(table.only(others), place, times) if others.any() else None
    left_out = listed(map(text, labels.present(~wanted)), 6)
    table.keep(wanted, f"named in neither {option.answers} nor {option.size}: {left_out}")
    undated = (name for at, name in enumerate(table.header) if at > table.dated[0] and at not in table.dated)
    if skipped := listed(filter(None, map(text, undated))):
        table.notes.append(f"Skipped the columns that are not headed by a time: {skipped}.")
    describe(table, layout)
    blocks = _blocks(groups(table, aggregated=True), table.column(place))
    is_size = table.column(place).among(size_row)
    body = table.only(~is_size)
    coded, axis = code_answers(body, [body.column(place)], blocks[~is_size])
    values, percent = amounts(body, [body.column(at) for at in table.dated])
    rows = _melt(coded, times, amount=values)
    if is_size.any():
        base = table.only(is_size)
        people = np.column_stack([sizes(base, base.column(at)) for at in table.dated])
        rows = rows.merge(_melt(blocks[is_size], times, size=people), how="left", on=[*WAVE, "block", "poll"])
    elif size:
        rows["size"] = size
    return tally_polls(table, Polls(rows, axis, dated, percent or None, counts, rest))


def _label_place(table: Table) -> int:
    """The column of a tracker that names its rows."""
    if table.options.answer or table.has("answer"):
        return table.place(table.options.answer or "answer")
    taken = {table.place(column.name) for column in population_columns(table)}
    taken |= {table.place(name) for name in table.options.where if table.has(name)}
    free = [place for place in range(table.dated[0]) if place not in taken]
    if not free:
        raise InputError("The table has times across its top, but no column of answers before them.")

    def fitness(place: int) -> tuple[int, bool]:
        column = table.column(place)
        varies = bool(table.dimensions) and key(column.name) != "geo" and len(column.present()) > 1
        return column.among(table.options.answers).sum(), varies

    return max(reversed(free), key=fitness)


def _group_by_dimensions(table: Table, labels: int) -> None:
    """Where the file says what names a row, rows that differ in more than their answer are other populations."""
    if table.options.grouped and not population_names(table):
        others = (name for name in table.dimensions if table.place(name) != labels)
        varying = tuple(name for name in others if len(table.column(name).present()) > 1)
        table.options = replace(table.options, population=varying)


def _named_rows(table: Table, labels: Column, size_row: list[str]) -> np.ndarray:
    """The rows that hold an answer or the size, unlike nets and subheadings."""
    options = table.options
    for name in [*options.answers, *(size_row if options.size else [])]:
        if not labels.among([name]).any():
            near = suggestion(name, map(text, labels.present()), "rows")
            raise InputError(f"There is no row {quoted(name)}. {near}{table.hint}")
    wanted = labels.among([*options.answers, *size_row]) if options.answers else ~labels.among([""])
    for cell in labels.present(~wanted & ~labels.among(options.missing)):
        if get_close_matches(key(cell), list(map(key, options.answers)), cutoff=0.85):
            skip = option("missing", [*options.missing, text(cell)])
            labels.refuse(
                labels.among([text(cell)]),
                f"is nearly one of {option.answers}. Correct it, or give {skip} to leave it out.",
            )
    return wanted


def _blocks(rows: pd.DataFrame, labels: Column) -> pd.DataFrame:
    """A label that comes again in a population starts another block of polls."""
    return rows.assign(block=rows.groupby(["population", labels.each(key, object)], observed=True).cumcount())


def _rest(table: Table, place: int, times: np.ndarray) -> pd.DataFrame:
    """The rows that were left out, as a column for each label and a row for each poll."""
    table, labels = replace(table, notes=[], arms={}), table.column(place)
    rows = _blocks(pd.DataFrame({"population": populations(table)}), labels).assign(
        label=labels.each(text, object)
    )
    values = np.column_stack([loose_numbers(table, table.column(at)) for at in table.dated])
    cells = _melt(rows, times, amount=values).astype({"population": object})
    return cells.pivot(index=[*WAVE, "poll"], columns="label", values="amount")


def _melt(rows: pd.DataFrame, times: np.ndarray, **cells: np.ndarray) -> pd.DataFrame:
    """A row for each cell under the times."""
    long = repeat(rows, len(times)).assign(**{name: values.ravel() for name, values in cells.items()})
    long["time"] = np.tile(times, len(rows))
    long["poll"] = long["block"] * len(times) + np.tile(np.arange(len(times)), len(rows))
    return long
