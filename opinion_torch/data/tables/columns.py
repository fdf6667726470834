"""Whole columns as numbers, times and populations. What one cell leaves open, the others settle."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from itertools import chain

import numpy as np
import pandas as pd

from ..._messages import InputError, option
from .cells import Cell, decimal_mark, is_blank, is_number, key, marked, number, text
from .limits import check_limit
from .table import Column, Table
from .times import dates
from .wording import listed, quoted
from .writing import unescape

_SPREADSHEET_EPOCH = (datetime(1899, 12, 30) - dates.EPOCH).total_seconds()


def numbers(table: Table, column: Column, *, people: bool = False) -> np.ndarray:
    """The number in each row, or NaN. `people` says that the column is likely to hold whole numbers."""
    mark = table.options.decimal or decimal_mark(column.cells) or _open_mark(table, column, people)
    return column.each(lambda cell: number(cell, mark), float)


def _open_mark(table: Table, column: Column, people: bool) -> str:
    """The decimal mark of a column whose cells, like 1,234, can be read both ways."""
    doubtful = next(filter(is_number, marked(column.present())), None)
    if doubtful is None:
        return "."
    if mark := decimal_mark(chain.from_iterable(table.column(place).cells for place in table.series)):
        return mark
    if "," in doubtful:
        usual = people and table.delimiter == ","
    else:
        beside_whole = people and any(re.fullmatch(r"[1-9]\d*", text(cell)) for cell in column.cells)
        usual = table.delimiter != ";" and not beside_whole
    if not usual:
        column.refuse(
            column.each(lambda cell: cell == doubtful),
            "could have a decimal mark or a thousands separator. "
            f"Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')} to settle it.",
        )
    if "," in doubtful:
        table.notes.append(
            f"Read the commas in {quoted(column.name)} as thousands separators (see {option.decimal})."
        )
    return "."


def strict_numbers(table: Table, column: Column, *, people: bool = False) -> np.ndarray:
    """The number in each row, NaN where it is blank. Anything else is an error."""
    values = numbers(table, column, people=people)
    # A code such as 77 in --missing is about answers, and must not hide a count of 77.
    signs = {key(sign) for sign in table.options.missing if not is_number(sign)}
    for code in pd.unique(column.codes[np.isnan(values)]):
        if not is_blank(column.cells[code]) and key(column.cells[code]) not in signs:
            column.refuse(column.codes == code, "is not a number. Correct it, or leave the cell empty.")
    return values


def amounts(table: Table, columns: Sequence[Column], *, people: bool = True) -> tuple[np.ndarray, bool]:
    """Counts, shares or weights as (rows, columns), and whether percent signs mark them as percentages."""
    values = np.column_stack([strict_numbers(table, column, people=people) for column in columns])
    for column, cells in zip(columns, values.T):
        column.refuse(cells < 0, "is negative. Counts, shares, sizes and weights must be zero or more.")
    signed = np.column_stack([c.each(lambda cell: isinstance(cell, str) and "%" in cell) for c in columns])
    bare = values[~signed & (values > 0)]
    if signed.any() and len(bare) and bare.max() <= 1 and bare.min() < 1:
        values = np.where(signed, values, 100 * values)
    return values, bool(signed.any())


def times(table: Table, column: Column) -> tuple[np.ndarray, bool]:
    """The time in each row, NaN where it is blank, and whether these are dates in seconds since 1970."""
    present = column.present()
    check_limit(
        "distinct times", len(present), f"{option.time} must name the wave, not the moment of each interview."
    )
    present = [cell for cell in present if not is_blank(cell)]
    if not present:
        raise InputError(f"Column {quoted(column.name)} is empty, but must hold the time of each row.")
    blank, unit = column.each(is_blank), table.options.time_unit
    if 2 * sum(map(is_number, present)) >= len(present) and not all(map(dates.is_compact, present)):
        values = numbers(table, column)
        column.refuse(np.isnan(values) & ~blank, "is not a number, as the other times are.")
    elif 2 * sum(not math.isnan(dates.wave_number(cell)) for cell in present) >= len(present):
        values = column.each(dates.wave_number, float)
        column.refuse(np.isnan(values) & ~blank, "is not a numbered wave, as the other times are.")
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


def _dates(table: Table, column: Column, blank: np.ndarray) -> np.ndarray:
    given = table.options.date_order
    readings = {order: dates.seconds(column.cells, order) for order in ([given] if given else dates.ORDERS)}
    # Rows that --where left out still show the order of day and month.
    failures = {order: int(np.isnan(values).sum()) for order, values in readings.items()}
    order = min(failures, key=failures.__getitem__)
    values = readings[order][column.codes]
    first = "day" if order == "dmy" else "month"
    for position in np.flatnonzero(np.isnan(values) & ~blank)[:1]:
        if any(dates.parse_date(column.cells[column.codes[position]], other) for other in dates.ORDERS):
            why = f"{option.date_order} says" if given else "other rows have it"
            column.fail(position, f"is not a date with the {first} first, as {why}.")
        column.fail(position, "is not a time. Write a number, or a whole date like 2024-01-31.")
    if not given and not np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
        if failures["dmy"] == failures["mdy"]:
            column.refuse(
                (readings["dmy"] != readings["mdy"])[column.codes] & ~blank,
                "could have the day or the month first, and no other date settles it. "
                f"Give {option('date_order', 'dmy')} or {option('date_order', 'mdy')}.",
            )
        table.notes.append(f"The dates have the {first} first.")
    return values


def header_times(table: Table) -> tuple[np.ndarray, bool]:
    """The times across the top of a tracker."""
    cells = [table.header[place] for place in table.dated]
    try:
        return times(table, Column("", cells, np.arange(len(cells)), np.zeros(len(cells), int)))
    except ValueError as error:
        raise InputError(str(error).replace("Row 0, column '':", "In the header,")) from None


def population_columns(table: Table) -> list[Column]:
    """The columns that name the populations, if any."""
    names = table.options.population or (("population",) if table.has("population") else ())
    columns = [table.column(name) for name in names]
    for column in columns:
        check_limit(
            "populations", len(pd.unique(column.codes)), f"{option.population} must name groups, not people."
        )
    return columns


def populations(table: Table) -> pd.Categorical:
    """The population of each row. Their order is that of their names, so it never depends on the rows'."""
    codes, names = np.zeros(len(table), int), [""]
    for column in population_columns(table):
        spellings = _spellings(table, column)
        own, own_names = pd.factorize(pd.Series(spellings).reindex(column.codes).to_numpy(object))
        codes, pairs = pd.factorize(codes * len(own_names) + own)
        check_limit("populations", len(pairs), f"Name fewer columns in {option.population}.")
        parts = (divmod(pair, len(own_names)) for pair in pairs)
        names = [" / ".join(filter(None, [names[old], own_names[new]])) for old, new in parts]
    names = [name or "all" for name in names]
    if len(set(names)) < len(names):
        raise InputError("Two populations have the same name once their columns are joined with ' / '.")
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object)).reorder_categories(
        sorted(names, key=_natural)
    )


def _spellings(table: Table, column: Column) -> dict[int, str]:
    """A name for each code in the column: of those that differ in letter case only, the most used."""
    usual: dict[str, str] = {}
    spellings, merged = {}, set()
    for code in pd.Series(column.codes).value_counts().index:
        name = text(column.cells[code])
        name = unescape(name) if table.delimiter else name
        spellings[code] = usual.setdefault(name.casefold(), name)
        if spellings[code] != name:
            merged.add(spellings[code])
    if merged:
        table.notes.append(f"Joined the spellings of {listed(sorted(merged), 5)} that differ in letter case.")
    return spellings


def _natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts `group 2` before `group 10`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part) if place % 2 else 0, part) for place, part in enumerate(parts)]


def is_unnamed(cell: Cell) -> bool:
    """Whether a cell names no population. `NA` does name one: it is Namibia."""
    return not text(cell)
