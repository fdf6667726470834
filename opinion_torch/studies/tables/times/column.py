"""A whole column as times. What one cell leaves open, the others settle."""

import math
import re
from datetime import datetime

import numpy as np

from ...._support.messages import InputError, option
from ..cells import Cell, is_blank, is_number, key, keys, text
from ..limits import check_limit
from ..numbers import numbers
from ..table import Column, Table, unnamed_column
from ..wording import listed, quoted
from . import dates
from .parts import YEAR_NAME, joined
from .ranges import full_year

_SPREADSHEET_EPOCH = (datetime(1899, 12, 30) - dates.EPOCH).total_seconds()
_MOST_NAMED_WAVES = 30
_USUAL_ORDER = (
    "pre|before|base|init|first|start",
    "second|mid|during",
    "third",
    "post|after|final|end|last",
    "follow",
)


def has_times(table: Table) -> bool:
    """Whether the table says when each answer was given, or an option claims that it does."""
    options = table.options
    return bool(options.time or options.waves or table.dated or table.has("time") or _unnamed_times(table))


def time_column(table: Table) -> Column:
    """The column of times: the one named, several joined, or a first column that has no name."""
    if not table.options.time and not table.has("time") and (column := _unnamed_times(table)):
        table.notes.append("Read the times from the first column, which has no name.")
        return column
    cure = f" Name the column of times with {option.time}, or one for each with {option.waves}."
    columns = [table.column(name, "" if table.options.time else cure) for name in table.time_names()]
    return columns[0] if len(columns) == 1 else joined(table, columns)


def _unnamed_times(table: Table) -> Column | None:
    """Plain numbers there are the names of rows, unless they are years."""
    if (place := unnamed_column(table.header)) is None:
        return None
    column = table.column(place)
    cells = [cell for cell in column.present()[:100] if not is_blank(cell)]
    timely = [
        dates.is_date(cell)
        or re.fullmatch(r"(19|20)\d\d", dates.cleaned(cell))
        or not math.isnan(dates.wave_number(cell))
        or key(cell) in map(key, table.options.wave_order)
        for cell in cells
    ]
    return column if 2 * sum(map(bool, timely)) > len(cells) else None


def times(table: Table, column: Column) -> tuple[np.ndarray, bool]:
    """The time in each row, NaN where it is blank, and whether these are dates in seconds since 1970."""
    present = column.present()
    check_limit("distinct times", len(present))
    present = [cell for cell in present if not is_blank(cell)]
    if not present:
        raise InputError(f"Column {quoted(column.name)} is empty, but must hold the time of each row.")
    blank, unit = column.each(is_blank), table.options.time_unit
    if table.options.wave_order:
        values = _named_waves(table, column, blank)
    elif 2 * sum(map(is_number, present)) >= len(present) and not all(map(dates.is_compact, present)):
        values = _across_centuries(table, column, numbers(table, column))
        column.refuse(np.isnan(values) & ~blank, "is not a number, as the other times are.")
    elif all(re.fullmatch(r"\d{4}", dates.cleaned(cell)) for cell in present):  # as '64 is
        values = column.each(
            lambda cell: year if (year := dates.cleaned(cell)).isdecimal() else math.nan, float
        )
        _note_short_years(table)
    elif 2 * sum(not math.isnan(dates.wave_number(cell)) for cell in present) >= len(present):
        values = column.each(dates.wave_number, float)
        if (strangers := np.isnan(values) & ~blank).any():
            column.refuse(strangers, f"is not a numbered wave, as the other times are.{_order_cure(present)}")
    else:
        return _dates(table, column, blank), True
    low, high = np.nanmin(values), np.nanmax(values)
    if low > 20_000 and high < 60_000:
        if unit:
            table.notes.append("Read the times as a spreadsheet's serial dates.")
            return _SPREADSHEET_EPOCH + np.round(values * 86_400), True
        table.notes.append(
            f"The times look like a spreadsheet's serial dates. {option.time_unit} reads them as dates."
        )
    elif unit and not (unit == "year" and low > 1800 and high < 2200):
        raise InputError(
            f"{option.time_unit} applies to dates, but the times are plain numbers. Leave it out."
        )
    return values, False


def header_times(table: Table) -> tuple[np.ndarray, bool]:
    """The times across the top of a tracker."""
    cells = [table.header[place] for place in table.dated]
    places = np.arange(len(cells))
    return times(table, Column("", cells, places, places, lambda _: "In the header"))


def _named_waves(table: Table, column: Column, blank: np.ndarray) -> np.ndarray:
    order = table.options.wave_order
    places = {key(name): float(place) for place, name in enumerate(order)}
    values = column.each(
        lambda cell: min((places[k] for k in keys(cell) if k in places), default=math.nan), float
    )
    if strangers := [text(cell) for cell in column.present(np.isnan(values) & ~blank)]:
        more = f" Also unlisted: {listed(strangers[1:])}." if strangers[1:] else ""
        leave = option("where", f"{column.name}!={strangers[0]}")
        column.refuse(
            np.isnan(values) & ~blank,
            f"is not in {option.wave_order}. Add it in its place, or give {leave} to leave it out.{more}",
        )
    if unused := [name for name in order if places[key(name)] not in values]:
        table.notes.append(f"No row has the wave {listed(unused)}.")
    table.notes.append(f"The waves {listed(order)} are at times 0, 1, 2...")
    return values


def _order_cure(cells: list[Cell]) -> str:
    """An offer to order waves by their names, as their words suggest or else as they first appear."""
    names = list({key(cell): text(cell) for cell in cells}.values())
    if not 2 <= len(names) <= _MOST_NAMED_WAVES:
        return ""

    def rank(name: str) -> float:
        return next((at for at, words in enumerate(_USUAL_ORDER) if re.match(words, key(name))), 1.5)

    ordered = option("wave_order", sorted(names, key=rank))
    return f" For waves named in words, list them from first to last: {ordered} if that is their order."


def _across_centuries(table: Table, column: Column, values: np.ndarray) -> np.ndarray:
    """Years such as 96, 98, 00, 02, which as numbers would be out of order."""
    years = np.unique(values[np.isfinite(values)])
    if (
        YEAR_NAME.search(key(column.name))
        and np.isin(years, range(100)).all()
        and (np.diff(years) > 50).any()
    ):
        _note_short_years(table)
        return dates.EARLIEST + (values - dates.EARLIEST) % 100
    return values


def _note_short_years(table: Table) -> None:
    last = full_year((dates.EARLIEST - 1) % 100, dates.EARLIEST)
    table.notes.append(f"Years of two digits are taken to lie from {dates.EARLIEST} to {last}.")


def _dates(table: Table, column: Column, blank: np.ndarray) -> np.ndarray:
    given = table.options.date_order
    readings = {order: dates.seconds(column.cells, order) for order in ([given] if given else dates.ORDERS)}
    # Rows that --where left out still show the order of day and month.
    failures = {order: int(np.isnan(values).sum()) for order, values in readings.items()}
    order = min(failures, key=failures.__getitem__)
    values = readings[order][column.codes]
    first = "day" if order == "dmy" else "month"
    present = column.present(~blank)
    for position in np.flatnonzero(np.isnan(values) & ~blank)[:1]:
        cell = column.cells[column.codes[position]]
        if any(dates.parse_date(cell, other) for other in dates.ORDERS):
            why = f"{option.date_order} says" if given else "other rows have it"
            column.fail(position, f"is not a date with the {first} first, as {why}.")
        if dates.lacks_year(cell):
            column.fail(
                position, f"has no year. Write the whole date, like 2024-01-31{_year_cure(table, column)}."
            )
        words = np.isnan(values).all() and len(table.time_names()) == 1
        cure = _order_cure(present) if words else ""
        column.fail(position, f"is not a time. Write a number, or a whole date like 2024-01-31.{cure}")
    if not given and not np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
        if failures["dmy"] == failures["mdy"]:
            column.refuse(
                (readings["dmy"] != readings["mdy"])[column.codes] & ~blank,
                "could have the day or the month first, and no other date settles it. "
                f"Give {option('date_order', 'dmy')} or {option('date_order', 'mdy')} to say which.",
            )
        table.notes.append(f"The dates have the {first} first.")
    if ranges := [cell for cell in present if dates.is_range(cell, order)]:
        end = dates.parse_date(ranges[0], order)
        table.notes.append(
            f"A range of dates is placed at its last day: {quoted(text(ranges[0]))} at {end:%Y-%m-%d}."
        )
    if any(isinstance(cell, str) and not re.search(r"\d{4}", cell) for cell in present):
        _note_short_years(table)
    return values


def _year_cure(table: Table, column: Column) -> str:
    if not column.name or len(table.time_names()) > 1:
        return ""
    years = [text(name) for name in table.header if YEAR_NAME.search(key(name)) and text(name) != column.name]
    if years:
        return f", or give {option('time', [column.name, years[0]])} to take the year from its column"
    return f", or add a column of years and name both columns in {option.time}"
