"""Finds the table among the rows of a sheet: its header, and the titles and footnotes around it."""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from ...._support.messages import InputError
from ..cells import Cell, is_number, key, text
from ..limits import LIMITS, check_limit
from ..options import Options
from ..table import Table, unnamed_column
from ..times.dates import is_date, wave_number
from ..wording import counted, listed, quoted
from . import early

_MARGIN = 50  # rows at each end that may be titles or footnotes
_FOOTNOTE = re.compile(r"((grand )?totals?|sum|sources?|notes?)\b|[*†‡©]")


def table_from_frame(
    frame: pd.DataFrame, options: Options, notes: list[str], all_names: Sequence[str] = ()
) -> Table:
    """A table whose header is known. Its rows are numbered from 1. `all_names` adds the columns left unread."""
    check_limit("rows", len(frame))
    if frame.empty:
        raise InputError("The table is empty.")
    unused = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if unused:
        frame = frame.reset_index(unused)
    elif not pd.api.types.is_integer_dtype(frame.index) or all(_is_time(c, options) for c in frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header = list(frame.columns)
    columns = {place: frame.iloc[:, place] for place in range(len(header))}
    dated, read = _dated_columns(header, options), set(map(key, header))
    header += [name for name in all_names if not dated and key(name) not in read]
    return Table(header, columns, np.arange(1, len(frame) + 1), options, notes, dated)


def needed_columns(header: Sequence[Cell], options: Options) -> list[int]:
    """The columns that may be needed, so that a survey of a thousand questions need not fit in memory."""
    if _dated_columns(header, options) or _has_answer_columns(header, options):
        return list(range(len(header)))
    return _named_columns(header, options)


def _named_columns(header: Sequence[Cell], options: Options) -> list[int]:
    named = options.column_keys()
    first = next((place for place, name in enumerate(header) if _is_filled(name)), 0)
    leading = (first, unnamed_column(header))
    return [place for place, name in enumerate(header) if place in leading or key(name) in named]


def _has_answer_columns(header: Sequence[Cell], options: Options) -> bool:
    wide = options.answers and not options.answer and not options.waves
    return bool(wide) and set(map(key, options.answers)) <= set(map(key, header))


def table_from_rows(
    rows: Iterable[Sequence[Cell]], options: Options, notes: list[str], height: int = 0
) -> Table:
    """The table in rows of cells, of which there are `height` if known. Only columns that may be needed are kept."""
    filled = _filled_rows(rows)
    head = list(islice(filled, _MARGIN))
    if not head:
        raise InputError("The table is empty.")
    top, dated = _find_header([row for _, row in head], options)
    header = list(head[top][1])
    if top:
        notes.append(f"Skipped {counted(top, 'row')} above the header, which is row {head[top][0]}.")
    named = _named_columns(header, options)
    places = range(len(header)) if dated or _has_answer_columns(header, options) else named
    check_limit("cells", (height - head[top][0]) * len(places))
    most, width = LIMITS["cells"] // len(places), places[-1] + 1
    columns: dict[int, list[Cell]] = {place: [] for place in places}
    spare = frozenset(() if dated else set(places) - set(named))
    numbers: list[int] = []
    too_long, next_check = [], early.FIRST_ROWS

    def table(end: int | None = None) -> Table:
        series = {place: pd.Series(cells[:end], dtype=object) for place, cells in columns.items()}
        return Table(header, series, np.array(numbers[:end]), options, notes, dated, spare=spare)

    tail: deque[Sequence[Cell]] = deque(maxlen=_MARGIN)
    for number, row in chain(head[top + 1 :], filled):
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        elif len(row) > len(header) and isinstance(row, list) and any(map(_is_filled, row[len(header) :])):
            too_long.append(number)  # only text, read as lists, can slip into the next column
        numbers.append(number)
        tail.append(row)
        for place, cells in columns.items():
            cells.append(row[place])
        if len(numbers) == next_check + _MARGIN:
            early.check_first_rows(table(next_check))
            next_check *= 4
        if len(numbers) > most:
            check_limit("cells", len(numbers) * len(places), so_far=True)
    footnotes = []
    while tail and _is_footnote(tail[-1], header, columns, options.column_keys()):
        footnotes.append(text(next(filter(_is_filled, tail.pop()))))
        for cells in (numbers, *columns.values()):
            cells.pop()
    if not numbers:
        raise InputError("The table is empty: it has no rows under its header.")
    if too_long and too_long[0] <= numbers[-1]:
        raise InputError(
            f"Row {too_long[0]} has more cells than the header in row {head[top][0]}. "
            'Put quotes around any cell that holds the separator, such as "1,200".'
        )
    if footnotes:
        # In a panel, a last row with nothing but an id passes for a footnote, and notes hold no ids.
        shown = "" if options.followed else f": {listed(footnotes[::-1], 3)}"
        notes.append(f"Skipped {counted(len(footnotes), 'row')} under the table{shown}.")
    return table()


def _filled_rows(rows: Iterable[Sequence[Cell]]) -> Iterator[tuple[int, Sequence[Cell]]]:
    widest = LIMITS["columns"]
    for number, row in enumerate(rows, 1):
        if len(row) > widest:
            check_limit("columns", len(row))
        # The filter passes over long runs of blanks at speed, but over zeros too.
        if row and (_is_filled(row[0]) or any(map(_is_filled, filter(None, row))) or 0 in row):
            yield number, row


def _is_filled(cell: Cell) -> bool:
    return cell is not None and cell != "" and not (isinstance(cell, str) and cell.isspace())


def _find_header(rows: list[Sequence[Cell]], options: Options) -> tuple[int, list[int]]:
    """The header's place among `rows`, and its columns of dates if the table is a tracker."""
    names = options.column_keys(answers=not options.answer and not options.waves)
    widths = [sum(map(_is_filled, row)) for row in rows]
    for place, row in enumerate(rows):
        if {"time", "answer"} <= set(map(key, row)):
            break
        # A row of data is also full of numbers, but it has a header about as wide above it.
        above = max(widths[:place], default=0)
        if (above <= 2 or above < widths[place] - 1) and (dated := _dated_columns(row, options)):
            return place, dated
        if widths[place] == max(widths):
            break
    matches = [len(names & set(map(key, row))) * (width > 1) for row, width in zip(rows, widths)]
    if max(matches) > 1:
        return matches.index(max(matches)), []
    # With too few names to go by, take the first full row, allowing for an empty corner.
    usual = sorted(widths)[len(widths) // 2]
    full = max(usual - 1, min(2, max(widths)))
    return next(place for place, width in enumerate(widths) if width >= full), []


def _dated_columns(header: Sequence[Cell], options: Options) -> list[int]:
    """The columns of a tracker, whose header holds times and names no column of times."""
    names = set(map(key, header))
    if options.time or options.followed or "time" in names or not header:
        return []
    if _is_time(header[0], options):
        return []
    dated = [place for place, cell in enumerate(header) if _is_time(cell, options)]
    if len(dated) < 2 or (options.answers and names >= set(map(key, options.answers))):
        return []
    for cell in header[dated[0] : dated[-1]]:
        if _is_filled(cell) and not _is_time(cell, options) and re.search(r"\d", text(cell)):
            raise InputError(
                f"The header has {quoted(text(cell))} among its dates. Write it like 2024-01-31."
            )
    return dated


def _is_time(cell: Cell, options: Options) -> bool:
    if is_number(cell) or is_date(cell) or key(cell) in map(key, options.wave_order):
        return True
    return bool(options.answers) and not math.isnan(wave_number(cell))


def _is_footnote(
    row: Sequence[Cell], header: Sequence[Cell], columns: dict[int, list[Cell]], named: set[str]
) -> bool:
    """Whether the last row is a remark or a total. A row of data with a bad cell must not pass for one."""
    place, start = next((place, cell) for place, cell in enumerate(row) if _is_filled(cell))
    cells = list(filter(_is_filled, row))
    if not isinstance(start, str) or is_number(start) or named & set(map(key, cells)):
        return False
    if is_date(start) or columns.get(place, []).count(start) > 2:
        return False
    repeated = columns.get(place, []).count(start) > 1
    if len(cells) == 1:
        return True
    if _FOOTNOTE.match(key(start)):
        return not repeated
    prose = " " in text(start) and not any(map(is_number, cells))
    return prose and not repeated and len(cells) != sum(map(_is_filled, header))
