"""A time that is spread over several columns, joined into one."""

import re
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..cells import Cell, is_blank, key, number, text
from ..limits import check_limit
from ..table import Column, Table
from ..wording import listed, quoted
from . import dates
from .ranges import MONTHS, full_year

YEAR_NAME = re.compile(r"year|\byr\b|^y+$|jahr|ann[ée]e|a[ñn]o\b|anno|jaar")
_ROLES = {
    "month": re.compile(r"month|^mo?n?$|^mm$|monat|mois|^mes[e]?$|maand"),
    "day": re.compile(r"day|^dd?$|^tag$|jour|^d[ií]a$|giorno|^dag$"),
    "quarter": re.compile(r"quart|^q(tr)?$|trimest"),
    "week": re.compile(r"week|^wk$|woche|semaine|semana"),
}


def joined(table: Table, columns: list[Column]) -> Column:
    """One column of text that spells out the date in each row. A row that lacks a part has no time."""
    parts = pd.DataFrame({place: column.codes for place, column in enumerate(columns)})
    codes = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    distinct = parts.drop_duplicates().to_numpy()
    check_limit("distinct times", len(distinct))
    roles = _roles(columns)
    spell = _spelling(roles, columns)
    table.notes.append(
        f"Read the time from {' and '.join(f'the {role} in {quoted(c.name)}' for role, c in zip(roles, columns))}."
    )
    cells: list[Cell] = []
    for row in distinct:
        own = {role: column.cells[code] for role, column, code in zip(roles, columns, row)}
        cells.append(None if any(map(is_blank, own.values())) else spell(own))
    if (
        roles.count("date")
        and "year" in roles
        and any(_crosses_new_year(c) for c in columns[roles.index("date")].present())
    ):
        table.notes.append("Where a range runs across New Year, the year is taken as that of its last day.")
    return Column(
        ",".join(column.name for column in columns), cells, codes, columns[0].rows, columns[0].locate
    )


def _roles(columns: list[Column]) -> list[str]:
    """What each column holds, by its cells where they show it and otherwise by its name."""
    roles = []
    for column in columns:
        cells, name = [cell for cell in column.present() if not is_blank(cell)], key(column.name)
        values = np.array([number(cell) for cell in cells])
        named = next((role for role, pattern in _ROLES.items() if pattern.search(name)), "")

        def most(pattern: str, cells: list[Cell] = cells) -> bool:
            return 2 * sum(bool(re.fullmatch(pattern, dates.cleaned(cell))) for cell in cells) > len(cells)

        if 2 * np.isfinite(values).sum() > len(values):
            years = YEAR_NAME.search(name) or 1800 < np.nanmedian(values) < 2200
            roles.append("year" if years else named or "unknown")
        else:
            shapes = {
                "year": r"\d{4}",
                "month": "|".join(MONTHS),
                "quarter": "q[1-4]",
                "hour": r"\d\d?:\d\d.*",
            }
            shapes["day"] = r"\d\d? ?- ?\d\d?"
            roles.append(next((role for role, shape in shapes.items() if most(shape)), "date"))
    return roles


def _spelling(roles: list[str], columns: list[Column]) -> Callable[[dict[str, Cell]], str]:
    ways: dict[tuple[str, ...], Callable[[dict[str, Cell]], str]] = {
        ("month", "year"): lambda own: f"{_month(own)} {_year(own)}",
        ("day", "month", "year"): lambda own: f"{text(own['day'])} {_month(own)} {_year(own)}",
        ("quarter", "year"): lambda own: f"{_year(own)} Q{key(own['quarter']).removeprefix('q')}",
        ("week", "year"): _monday,
        ("date", "year"): _with_year,
        ("date", "hour"): lambda own: f"{text(own['date'])} {text(own['hour'])}",
    }
    if tuple(sorted(roles)) not in ways:
        names = [column.name for column in columns]
        raise InputError(
            f"{listed(names)} do not make a date. {option.time} joins a year with a month, a month and a day, "
            "a quarter, a week, or days such as Jan 12-14. Name columns of numbers year, month, day, quarter or "
            f"week, or use one column, as {option('time', names[-1:])} does."
        )
    return ways[tuple(sorted(roles))]


def _year(own: dict[str, Cell]) -> str:
    year = number(own["year"])
    return str(full_year(int(year), dates.EARLIEST)) if year % 1 == 0 else dates.cleaned(own["year"])


def _month(own: dict[str, Cell]) -> str:
    month = number(own["month"])
    if month in range(1, 13):
        return MONTHS[int(month) - 1].title()
    return text(own["month"]) if np.isnan(month) else f"month {text(own['month'])}"


def _monday(own: dict[str, Cell]) -> str:
    try:
        return str(date.fromisocalendar(int(_year(own)), int(text(number(own["week"]))), 1))
    except (ValueError, OverflowError):
        return f"week {text(own['week'])} of {_year(own)}"


def _with_year(own: dict[str, Cell]) -> str:
    days = text(own["date"])
    complete = any(dates.parse_date(days, order) for order in dates.ORDERS)
    return days if complete else f"{days} {_year(own)}"


def _crosses_new_year(cell: Cell) -> bool:
    return dates.lacks_year(cell) and bool(re.search(r"dec.*jan|\b12\b.*-.*\b0?1\b", dates.cleaned(cell)))
