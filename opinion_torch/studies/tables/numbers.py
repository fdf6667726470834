"""Whole columns as numbers. What one cell leaves open, the others settle."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ..._support.messages import InputError, option
from .cells import decimal_mark, is_blank, is_number, key, marked, number, text, unmarked
from .table import Column, Table
from .wording import quoted

_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def numbers(table: Table, column: Column, *, people: bool = False) -> np.ndarray:
    """The number in each row, or NaN. `people` says that the column is likely to hold whole numbers."""
    mark = table.options.decimal or decimal_mark(column.cells) or _open_mark(table, column, people)
    return column.each(lambda cell: number(cell, mark), float)


def shown_numbers(table: Table, column: Column) -> np.ndarray:
    """The numbers in a column of what people saw, where a comma may also stand between two opinions."""
    answers = chain.from_iterable(table.column(name).cells for name in table.options.answer_names())
    if not table.options.decimal and decimal_mark(column.cells) == "," != decimal_mark(answers):
        pair = column.each(lambda cell: bool(re.fullmatch(r"-?\d+,-?\d+", text(cell))))
        cure = f"Give several opinions a column each, as in {option('shown', 'P1+P2')}"
        if table.delimiter != ";":
            column.refuse(
                pair, f"could be two opinions or one. {cure}; for one, give {option('decimal', ',')}."
            )
        table.notes.append(f"Read the commas in {quoted(column.name)} as decimal marks. {cure}.")
    return numbers(table, column)


def loose_numbers(table: Table, column: Column) -> np.ndarray:
    """The number in each row, or NaN, of a column that nobody asked for and that must raise no error."""
    mark = table.options.decimal or decimal_mark(column.cells) or "."
    return column.each(lambda cell: number(cell, mark), float)


def _open_mark(table: Table, column: Column, people: bool) -> str:
    """The decimal mark of a column whose cells, like 1,234, can be read both ways."""
    doubtful = next(filter(is_number, marked(column.present())), None)
    if doubtful is None:
        return "."
    others = (other.cells for other in table.readable(skip=table.spare))
    if mark := decimal_mark(chain.from_iterable(others)):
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
            blank = option("missing", [*table.options.missing, text(column.cells[code])])
            cure = f", or give {blank} if it stands for no value" if not is_number(column.cells[code]) else ""
            column.refuse(column.codes == code, f"is not a number. Correct it{cure}.")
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
    return values, table.percent or bool(signed.any())


def sizes(table: Table, column: Column) -> np.ndarray:
    """The number of people in each row's poll. Nobody polls 1.004 people, whatever the decimal mark is."""
    spelt = [unmarked(text(cell)) for cell in marked(column.present()) if is_number(cell)]
    if spelt and all(map(_THOUSANDS.fullmatch, spelt)) and min(len(cell) for cell in spelt) == len("1.004"):
        mark = spelt[0][-4]
        what = "commas" if mark == "," else "points"
        table.notes.append(f"Read the {what} in {quoted(column.name)} as thousands separators.")
        table = replace(table, options=replace(table.options, decimal=".,".replace(mark, "")))
    values = amounts(table, [column])[0][:, 0]
    broken = values % 1 > 0
    if broken.any() and values[broken].max() < 10 and not np.isin(values, range(1, 10)).any():
        column.refuse(broken, "is not a number of people. If the mark separates thousands, take it out.")
    return values


def one_size(table: Table, named: bool) -> float | None:
    """The size of every poll, where the option is a number. `named` says that a column or row has that name."""
    given = table.options.size
    if not given or named or not is_number(given):
        return None
    size = number(re.sub("[.,]", "", given) if _THOUSANDS.fullmatch(given) else given)
    if not size >= 1:
        raise InputError(f"{option.size} must be a column or a number of people, not {given!r}.")
    table.notes.append(f"Every poll is taken to have {size:,.10g} people.")
    return size
