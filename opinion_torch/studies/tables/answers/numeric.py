"""Answers that are numbers: which cells are no answers, and which lie off the scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..cells import Labelled, is_blank, key, number, text
from ..limits import check_limit
from ..numbers import numbers, shown_numbers
from ..table import Column, Table, texts_in
from ..wording import counted, exact, listed, quoted
from .axis import MOST_POINTS
from .non_answers import labelled_non_answers, main_range

_MOST_LISTED = 30


def numeric_answers(
    table: Table, answers: Sequence[Column], shown: Sequence[Column]
) -> tuple[np.ndarray, tuple[float, float], np.ndarray]:
    """The numbers as (rows, columns) with NaN for none, the ends of their scale, and which were dropped as off it.

    The columns of what was `shown` come after those of the `answers`.
    """
    options, columns = table.options, [*answers, *shown]
    read = (_numbers(table, column, place >= len(answers)) for place, column in enumerate(columns))
    values, words = (np.column_stack(parts) for parts in zip(*read))
    distinct, seen = (np.unique(part[~np.isnan(part)]) for part in np.hsplit(values, [len(answers)]))
    labels = value_labels(columns, ~np.isnan(values))
    codes = labelled_non_answers(labels, distinct)
    opinions = np.setdiff1d(distinct, codes)
    if len(opinions) < (1 if options.scale else 2):
        found = f"only the answer {exact(opinions[0])}" if len(opinions) else "no answers"
        raise InputError(
            f"Column {quoted(columns[0].name)} holds {found}. Check {option.answer}, {option.missing}, {option.scale}."
        )
    low, high = options.scale or main_range(opinions, open_ended=bool(options.axis))
    if len(seen) and not options.scale:
        own, seen = opinions[(opinions >= low) & (opinions <= high)], np.setdiff1d(seen, codes)
        # A mean of whole answers lies between two points of their scale, and must not make it continuous.
        seen = seen if options.axis or (own % 1).any() else np.r_[np.floor(seen), np.ceil(seen)]
        ends = main_range(np.union1d(own, seen), open_ended=bool(options.axis))
        low, high = min(low, ends[0]), max(high, ends[1])
    if options.axis == "log":
        low = max(low, 0.0)
        if high <= low:
            raise InputError(
                f"A log axis needs answers above zero. Give {option('axis', 'standard')} instead."
            )
    off = (values < low) | (values > high)
    # A refusal has no place on the scale to be clipped to.
    coded = np.isin(values, codes) & ~(off & (options.off_scale == "drop"))
    if (bad := words | coded | (off & (not options.off_scale))).any():
        _refuse(table, columns, values, bad, coded, (low, high))
    if off.any():
        done = "Dropped" if options.off_scale == "drop" else "Clipped"
        what = counted(int(off.sum()), "row" if len(columns) == 1 else "cell")
        strays = listed(map(exact, np.unique(values[off])), 8)
        kind = "opinion" if shown else "answer"
        table.notes.append(
            f"{done} {what} with an {kind} off the scale of {exact(low)} to {exact(high)}: {strays}."
        )
    dropped = off & (options.off_scale == "drop")
    values = np.where(dropped, np.nan, values.clip(low, high))
    if np.isnan(values[:, : len(answers)]).all():
        raise InputError(f"No answer is on the scale of {exact(low)} to {exact(high)}. Check {option.scale}.")
    return values, (low, high), dropped


def value_labels(columns: Sequence[Column], rows: np.ndarray) -> dict[float, str]:
    """The label of each labelled code in `rows`, a mask of (rows, columns)."""
    labels: dict[float, str] = {}
    for column, mask in zip(columns, rows.T):
        own: dict[float, str] = {}
        for cell in column.present(mask):
            if isinstance(cell, Labelled) and key(own.setdefault(float(cell), text(cell))) != key(cell):
                raise InputError(
                    f"The code {exact(cell)} in {quoted(column.name)} means {quoted(own[float(cell)])} in one file "
                    f"and {quoted(text(cell))} in another. List the labels from low to high in {option.answers}."
                )
        labels |= own
    return labels


def _numbers(table: Table, column: Column, shown: bool) -> tuple[np.ndarray, np.ndarray]:
    """The number in each row, NaN for a non-answer, and the rows with words that are not listed as missing."""
    values = shown_numbers(table, column) if shown else numbers(table, column)
    codes = np.array([number(code) for code in table.options.missing])
    with np.errstate(over="ignore"):
        widened = codes.astype(np.float32)  # 0.9 that was once stored in single precision is 0.899999976
    missing = column.among(table.options.missing) | np.isin(values, np.r_[codes, widened])
    unread = pd.unique(column.codes[np.isnan(values) & ~missing])
    words = [code for code in unread if not is_blank(column.cells[code])]
    if len(words) > len(np.unique(values[~np.isnan(values)])):
        column.refuse(
            np.isin(column.codes, words) & shown,
            f"is not a number, as the answers are. {option.shown} must name the opinion that was seen, one to a "
            f"column; if this stands for nothing shown, list it in {option.missing}.",
        )
        check_limit("distinct answers", len(words))
        found = listed((text(column.cells[code]) for code in words), _MOST_LISTED)
        raise InputError(
            f"The answers in {quoted(column.name)} are text, so their order is unknown. List them from low "
            f"to high in {option.answers}, and any non-answers in {option.missing}. Found: {found}."
        )
    return np.where(missing, np.nan, values), np.isin(column.codes, words)


def _refuse(
    table: Table,
    columns: Sequence[Column],
    values: np.ndarray,
    bad: np.ndarray,
    coded: np.ndarray,
    scale: tuple[float, float],
) -> None:
    """One message with every value that is no answer on the scale, and the options that would settle them."""
    options, words = table.options, bad & np.isnan(values)
    labels = value_labels(columns, bad)
    codes = np.unique(values[bad & ~words])
    texts = texts_in(columns, words)
    names = [*map(exact, codes), *texts]
    shown = [f"{exact(code)} ({labels[code]})" if code in labels else exact(code) for code in codes] + texts
    cures = []
    if len(names) <= _MOST_LISTED:
        cures.append(
            f"{option('missing', [*options.missing, *names])} to drop {'them' if names[1:] else 'it'} as no answer"
        )
    elif words.any() or coded.any():
        cures.append(f"the non-answers in {option.missing}")
    if coded.any():
        cures.append(f"all answers from low to high in {option.answers} to keep one on the scale")
    if len(strays := values[bad & ~words & ~coded]):
        cures.append(f"{option('off_scale', 'drop')} to drop every number off the scale")
        if options.scale:
            cures.append(f"{option('off_scale', 'clip')} to move such numbers to its ends")
        if options.axis == "log" and strays.min() < 0:
            cures.append(f"{option('axis', 'standard')} if answers can be negative")
        else:
            ends = (min(scale[0], strays.min()), max(scale[1], strays.max()))
            wider = option("scale", tuple(int(end) if end % 1 == 0 else float(end) for end in ends))
            cures.append(f"{wider} to keep them as answers")
        amounts = scale[1] - scale[0] >= MOST_POINTS or (values % 1 > 0).any()
        if amounts and not options.scale and not options.axis and np.nanmin(values) >= 0:
            cures.append(f"{option('axis', 'log')} if they are skewed estimates")
    row, place = np.argwhere(bad)[0]
    problem = f"is off the scale of {exact(scale[0])} to {exact(scale[1])}"
    if words[row, place] or coded[row, place]:
        problem = "is not a number" if words[row, place] else "is no answer, but has a code as if it were one"
    every = f" In all, these do not fit: {listed(shown, _MOST_LISTED)}." if len(shown) > 1 else ""
    columns[place].fail(row, f"{problem}.{every} Give {', or '.join(cures)}.")
