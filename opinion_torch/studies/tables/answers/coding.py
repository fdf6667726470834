"""Columns of answers, sorted into the intervals of an axis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..cells import Cell, is_blank, is_number, key, keys, text
from ..limits import check_limit
from ..table import Column, Table, texts_in
from ..wording import counted, exact, listed, quoted, suggestion
from .axis import Axis
from .non_answers import is_no_opinion, is_no_reply, labelled_non_answers
from .numeric import numeric_answers, value_labels
from .relative import relative
from .shown import between_labels, with_shown

NO_ANSWER, _UNLISTED = -1, -2


def code_answers(
    table: Table, columns: Sequence[Column], rows: pd.DataFrame, shown: Sequence[Sequence[Column]] = ()
) -> tuple[pd.DataFrame, Axis]:
    """`rows`, one for each cell of `columns` read across, with their `answer` and `value`, and the axis.

    `answer` is the interval, or NO_ANSWER, and `value` is the place on the axis, or NaN. `shown` has, for each
    of `columns`, those that were seen before it. Their places on the axis are added as `shown 0`, `shown 1`...
    """
    seen = [column for step in shown for column in step]
    if labels := table.options.answers or _own_order(table, columns[0]):
        table.options.refuse("answers that are labels", "axis", "off_scale")
        codes, axis = _by_label(table, columns, labels)
        _note_dropped(table, columns, codes == NO_ANSWER)
        middles = np.r_[axis.middles, np.nan, np.nan]  # The two negative codes have no place.
        places = np.empty((len(table), len(seen)))
        for at, column in enumerate(seen):
            own = _label_codes(table, column, labels)
            between = between_labels(table, column, own == _UNLISTED, columns, axis)
            places[:, at] = np.where(own == _UNLISTED, between, middles[own])
        rows = with_shown(table, rows, shown, places)
        return rows.assign(answer=codes.ravel(), value=middles[codes.ravel()]), axis
    values, scale, dropped = numeric_answers(table, columns, seen)
    values, places = np.hsplit(values, [len(columns)])
    rows = with_shown(table, rows, shown, places).assign(value=values.ravel())
    discrete = False
    if table.options.axis:
        rows, transform = relative(rows, table.options.axis, table.notes)
        axis = Axis.around_zero(rows["value"].dropna().to_numpy(), transform)
    else:
        axis, discrete = _linear_axis(table, columns, values, scale)
    _note_dropped(table, columns, np.isnan(values) & ~dropped[:, : len(columns)])
    # The nudge keeps an answer that sits on a threshold below it, whatever the rounding in its unit.
    codes = np.searchsorted(axis.edges[1:-1] + 1e-9 * (axis.edges[-1] - axis.edges[0]), rows["value"])
    blank = rows["value"].isna()
    value = np.where(blank | (not discrete), rows["value"], axis.middles[codes])
    return rows.assign(answer=np.where(blank, NO_ANSWER, codes), value=value), axis


def note_non_answers(labels: Sequence[str], notes: list[str]) -> None:
    """Such a label may be meant as the middle of a scale, but hardly as its end."""
    for label in (end for end in [*labels[:1], *labels[-1:]] if is_no_opinion(end) or is_no_reply(end)):
        notes.append(
            f"{quoted(label)} is taken as an end of the scale. If it is no opinion, drop it from {option.answers}."
        )


def _note_dropped(table: Table, columns: Sequence[Column], dropped: np.ndarray) -> None:
    if dropped.any():
        kinds = [kind or "(blank)" for kind in texts_in(columns, dropped)]
        what = counted(int(dropped.sum()), "row" if len(columns) == 1 else "cell")
        table.notes.append(f"Dropped {what} with no answer: {listed(kinds, 8)}.")


def _own_order(table: Table, column: Column) -> tuple[str, ...]:
    """The labels of an ordered categorical column."""
    categories = table.categories(column.name) if column.name else []
    missing = set(map(key, table.options.missing))
    labels = tuple(text(cell) for cell in categories if key(cell) not in missing and not is_blank(cell))
    check_limit("distinct answers", len(labels), "Merge some of the categories.")
    if all(map(is_number, labels)) or len(labels) < 2:
        return ()
    if codes := labelled_non_answers(dict(enumerate(labels)), np.arange(len(labels))):
        strangers = [labels[int(code)] for code in codes]
        raise InputError(
            f"The ordered categories of {quoted(column.name)} include non-answers: {listed(strangers)}. Give "
            f"{option('missing', [*table.options.missing, *strangers])} to drop them, or all answers from low to "
            f"high in {option.answers} to keep one on the scale."
        )
    return labels


def _label_codes(table: Table, column: Column, labels: Sequence[str]) -> np.ndarray:
    """The place of each row's cell among the labels, or NO_ANSWER, or _UNLISTED."""
    places = dict.fromkeys(map(key, table.options.missing), NO_ANSWER)
    places |= {key(label): place for place, label in enumerate(labels)}

    def place(cell: Cell) -> int:
        known = [places[name] for name in keys(cell) if name in places]
        return min(known, default=NO_ANSWER if is_blank(cell) else _UNLISTED)

    return column.each(place, int)


def _by_label(table: Table, columns: Sequence[Column], labels: Sequence[str]) -> tuple[np.ndarray, Axis]:
    codes = np.column_stack([_label_codes(table, column, labels) for column in columns])
    bad = codes == _UNLISTED
    if strangers := texts_in(columns, bad):
        more = f" Also unlisted: {listed(strangers[1:], 30)}." if strangers[1:] else ""
        near = suggestion(strangers[0], labels, "answers")
        drop = (
            option("missing", [*table.options.missing, *strangers])
            if len(strangers) <= 31
            else option.missing
        )
        for column, mask in zip(columns, bad.T):
            column.refuse(
                mask, f"is not in {option.answers}. {near}{more} For non-answers, give {drop} to drop them."
            )
    if unused := [labels[place] for place in np.setdiff1d(np.arange(len(labels)), codes)]:
        table.notes.append(f"No row has the answer {listed(unused)}.")
    return codes, Axis.of_labels(labels, table.options.scale)


def _linear_axis(
    table: Table, columns: Sequence[Column], values: np.ndarray, scale: tuple[float, float]
) -> tuple[Axis, bool]:
    """The axis, and whether each of its intervals is one possible answer."""
    given = values[~np.isnan(values)]
    axis, continuous = Axis.of_numbers(given, scale)
    if continuous:
        ends = f" Its ends are the lowest and highest in the table; {option.scale} sets them."
        table.notes.append(
            f"The answers are taken as continuous, and the scale is cut into {len(axis.labels)} equal "
            f"intervals.{'' if table.options.scale else ends}"
        )
        return axis, False
    if unused := [
        label for label, count in zip(axis.labels, np.histogram(given, axis.edges)[0]) if not count
    ]:
        beyond = f" If the answers beyond are non-answers, list them in {option.missing}."
        table.notes.append(
            f"No row has the answer {', '.join(unused)}.{'' if table.options.scale else beyond}"
        )
    named = {exact(code): label for code, label in value_labels(columns, ~np.isnan(values)).items()}
    return replace(axis, labels=tuple(named.get(label, label) for label in axis.labels)), True
