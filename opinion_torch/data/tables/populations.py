"""The population of each row."""

import re

import numpy as np
import pandas as pd

from ..._messages import InputError, option
from .cells import Cell, key, text
from .limits import check_limit
from .table import Column, Table
from .wording import listed
from .writing import unescape


def population_names(table: Table) -> tuple[str, ...]:
    """The names of the columns that give the populations, if any."""
    options = table.options
    return options.population or (("population",) if options.grouped and table.has("population") else ())


def population_columns(table: Table) -> list[Column]:
    """The columns that set rows apart: that of the arms, if any, and those of the populations."""
    names = population_names(table)
    if (arm := table.options.arm) and key(arm) not in map(key, names):
        names = (arm, *names)
    columns = [table.column(name) for name in names]
    for column in columns:
        check_limit(
            "populations", len(pd.unique(column.codes)), f"{option.population} must name groups, not people."
        )
    return columns


def populations(table: Table) -> pd.Categorical:
    """The population of each row. Their order is that of their names, so it never depends on the rows'."""
    columns = population_columns(table)
    codes = np.zeros(len(table), int)
    parts: list[tuple[str, ...]] = [()]
    for column in columns:
        spellings = _spellings(table, column)
        own, own_names = pd.factorize(pd.Series(spellings).reindex(column.codes).to_numpy(object))
        codes, pairs = pd.factorize(codes * len(own_names) + own)
        check_limit("populations", len(pairs), f"Name fewer columns in {option.population}.")
        parts = [
            (*parts[old], own_names[new]) for old, new in (divmod(pair, len(own_names)) for pair in pairs)
        ]
    names = [_name(part) for part in parts]
    if len(set(names)) < len(names):
        raise InputError("Two populations have the same name once their columns are joined with ' / '.")
    if table.options.arm:
        arm = [key(column.name) for column in columns].index(key(table.options.arm))
        added = len(columns) - len(population_names(table))
        table.arms.update({name: (part[arm], _name(part[added:])) for name, part in zip(names, parts)})
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object)).reorder_categories(
        sorted(names, key=natural)
    )


def _name(parts: tuple[str, ...]) -> str:
    return " / ".join(filter(None, parts)) or "all"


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


def natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts `group 2` before `group 10`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part) if place % 2 else 0, part) for place, part in enumerate(parts)]


def is_unnamed(cell: Cell) -> bool:
    """Whether a cell names no population. `NA` does name one: it is Namibia."""
    return not text(cell)
