"""Columns of answers, sorted into the intervals of an axis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._messages import InputError, option
from ..cells import Cell, Labelled, is_blank, is_number, key, keys, number, text
from ..columns import numbers
from ..limits import check_limit
from ..table import Column, Table
from ..wording import counted, listed, quoted, suggestion
from .axis import Axis

NO_ANSWER = -1
_NO_OPINION = {
    "don't know",
    "dont know",
    "dk",
    "refused",
    "no answer",
    "no opinion",
    "not sure",
    "unsure",
    "undecided",
}


def code_answers(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, Axis]:
    """The interval of each answer as (rows, columns), with NO_ANSWER for a non-answer, and the axis."""
    labels = table.options.answers or _own_order(table, columns[0])
    codes, axis = _by_label(table, columns, labels) if labels else _by_number(table, columns)
    if dropped := int((codes == NO_ANSWER).sum()):
        found = (c.present(mask) for c, mask in zip(columns, (codes == NO_ANSWER).T))
        kinds = dict.fromkeys(text(cell) or "(blank)" for cells in found for cell in cells)
        what = "row" if len(columns) == 1 else "cell"
        table.notes.append(f"Dropped {counted(dropped, what)} with no answer: {listed(kinds, 8)}.")
    return codes, axis


def note_non_answers(labels: Sequence[str], notes: list[str]) -> None:
    """Such a label may be meant as the middle of a scale, but hardly as its end."""
    for label in [*labels[:1], *labels[-1:]]:
        if key(label) in _NO_OPINION:
            notes.append(
                f"{quoted(label)} is taken as an end of the scale. If it is no opinion, drop it from {option.answers}."
            )


def _own_order(table: Table, column: Column) -> tuple[str, ...]:
    """The labels of an ordered categorical column."""
    categories = table.categories(column.name) if column.name else []
    missing = set(map(key, table.options.missing))
    labels = tuple(text(cell) for cell in categories if key(cell) not in missing and not is_blank(cell))
    check_limit("distinct answers", len(labels), "Merge some of the categories.")
    return () if all(map(is_number, labels)) or len(labels) < 2 else labels


def _by_label(table: Table, columns: Sequence[Column], labels: Sequence[str]) -> tuple[np.ndarray, Axis]:
    places = dict.fromkeys(map(key, table.options.missing), NO_ANSWER)
    places |= {key(label): place for place, label in enumerate(labels)}
    unknown = NO_ANSWER - 1

    def place(cell: Cell) -> int:
        known = [places[name] for name in keys(cell) if name in places]
        return min(known, default=NO_ANSWER if is_blank(cell) else unknown)

    codes = np.column_stack([column.each(place, int) for column in columns])
    for column, bad in zip(columns, (codes == unknown).T):
        if strangers := list(map(text, column.present(bad))):
            more = f" Also unlisted: {listed(strangers[1:])}." if strangers[1:] else ""
            near = suggestion(strangers[0], labels, "answers")
            column.refuse(
                bad, f"is not in {option.answers}. {near} List non-answers in {option.missing}.{more}"
            )
    if unused := [labels[place] for place in np.setdiff1d(np.arange(len(labels)), codes)]:
        table.notes.append(f"No row has the answer {listed(unused)}.")
    return codes, Axis.of_labels(labels, table.options.scale)


def _by_number(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, Axis]:
    values = np.column_stack([_numeric_answers(table, column) for column in columns])
    given = values[~np.isnan(values)]
    distinct = np.unique(given)
    scale = table.options.scale
    if len(distinct) < (1 if scale else 2):
        found = f"only the answer {distinct[0]:g}" if len(distinct) else "no answers"
        raise InputError(
            f"Column {quoted(columns[0].name)} holds {found}. Check {option.answer}, {option.missing}, {option.scale}."
        )
    low, high = scale or _main_range(distinct)
    strays = ", ".join(f"{value:g}" for value in distinct[(distinct < low) | (distinct > high)][:8])
    for column, cells in zip(columns, values.T):
        column.refuse(
            (cells < low) | (cells > high),
            f"is off the scale of {low:g} to {high:g}. List non-answers in {option.missing} (off the scale: "
            f"{strays}), or give the true ends with {option.scale}.",
        )
    axis, continuous = Axis.of_numbers(given, (low, high))
    if continuous:
        ends = "" if scale else f" Its ends are the lowest and highest answers; {option.scale} sets them."
        table.notes.append(
            f"The answers are taken as continuous, and the scale is cut into {len(axis.labels)} equal "
            f"intervals.{ends}"
        )
    else:
        named = {
            text(float(c)): text(c) for column in columns for c in column.cells if isinstance(c, Labelled)
        }
        if unused := [label for label in axis.labels if float(label) not in distinct]:
            beyond = (
                "" if scale else f" If the answers beyond are non-answers, list them in {option.missing}."
            )
            table.notes.append(f"No row has the answer {', '.join(unused)}.{beyond}")
        axis = Axis(axis.edges, tuple(named.get(label, label) for label in axis.labels))
    # The nudge keeps an answer that sits on a threshold below it, whatever the rounding in its unit.
    codes = np.searchsorted(axis.edges[1:-1] + 1e-9 * (high - low), values)
    return np.where(np.isnan(values), NO_ANSWER, codes), axis


def _numeric_answers(table: Table, column: Column) -> np.ndarray:
    """The number in each row, NaN for a non-answer."""
    values = numbers(table, column)
    codes = [number(code) for code in table.options.missing]
    missing = column.among(table.options.missing) | np.isin(values, codes)
    unread = pd.unique(column.codes[np.isnan(values) & ~missing])
    words = [code for code in unread if not is_blank(column.cells[code])]
    found = [text(column.cells[code]) for code in words]
    if len(words) > len(np.unique(values[~np.isnan(values)])):
        check_limit(
            "distinct answers", len(words), f"{option.answer} must name a closed question, not free text."
        )
        raise InputError(
            f"The answers in {quoted(column.name)} are text, so their order is unknown. List them from low "
            f"to high in {option.answers}, and any non-answers in {option.missing}. Found: {listed(found, 30)}."
        )
    more = f" Also not numbers: {listed(found[1:])}." if found[1:] else ""
    column.refuse(
        np.isin(column.codes, words), f"is not a number. List non-answers in {option.missing}.{more}"
    )
    return np.where(missing, np.nan, values)


def _main_range(distinct: np.ndarray) -> tuple[float, float]:
    """The lowest and highest answers, without the few that lie far from the rest, as 77 and -9 do."""
    least = 0 if (distinct % 1).any() else 5
    gaps = np.diff(distinct)
    first, last = 0, len(distinct) - 1
    for place in range(min(6, last - 1)):
        if distinct[place] < 0 <= distinct[place + 1] and gaps[place] >= least:
            rest = distinct[place + 1 :]
            if gaps[place] > max((np.median(rest) - rest[0]), 2 * np.median(gaps[place + 1 :])):
                first = place + 1
    for place in range(max(first + 1, last - 6), last):
        if gaps[place] >= least and gaps[place] > 1.5 * (distinct[place] - distinct[first]):
            last = place
            break
    return float(distinct[first]), float(distinct[last])
