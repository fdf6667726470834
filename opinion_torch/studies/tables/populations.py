"""The population of each row."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from ..._support.messages import InputError, option
from .cells import Cell, key, text
from .limits import check_limit
from .table import Column, Table
from .wording import listed
from .writing import unescape


def population_names(table: Table) -> tuple[str, ...]:
    """The names of the columns that give the populations, if any."""
    options = table.options
    obvious = ("population",) if options.grouped and table.has("population") else ()
    return tuple(dict.fromkeys(options.population)) or obvious


def population_columns(table: Table) -> list[Column]:
    """The columns that set rows apart: those of the arms, if they do, and those of the populations."""
    names = population_names(table)
    names = (*(arm for arm in table.apart if key(arm) not in map(key, names)), *names)
    columns = [table.column(name) for name in names]
    for column in columns:
        check_limit("populations", len(pd.unique(column.codes)))
    return columns


def populations(table: Table, questions: Sequence[Sequence[str]] = ()) -> pd.Categorical:
    """The population of each row, or with several `questions` that of each row and question in turn.

    Their order is that of their names, so it never depends on the rows'.
    """
    columns = population_columns(table)
    codes, parts = crossed(table, columns)
    if len(questions) > 1:
        codes = (codes[:, None] * len(questions) + np.arange(len(questions))).ravel()
        parts = [(*part, name) for part, name in product(parts, _question_names(questions))]
        check_limit("populations", len(parts), f"Name fewer questions in {option.waves}.")
    names = distinct_names(parts, "populations")
    if table.apart and not table.whole:
        places = [[key(column.name) for column in columns].index(key(arm)) for arm in table.apart]
        added = len(columns) - len(population_names(table))
        for name, part in zip(names, parts):
            table.arms[name] = joined_name([part[place] for place in places]), joined_name(part[added:])
    labelled = pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))
    return labelled.reorder_categories(sorted(names, key=natural))


def crossed(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """The place of each row among the combinations of these columns' values, and those combinations."""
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
    return codes, parts


def joined_name(parts: Sequence[str]) -> str:
    """The name of a population or an arm, from its value in each column."""
    return " / ".join(filter(None, parts)) or "all"


def distinct_names(parts: Sequence[Sequence[str]], what: str) -> list[str]:
    """The names of these populations or arms, which must differ."""
    if len(set(names := list(map(joined_name, parts)))) < len(names):
        raise InputError(
            f"Two {what} have the same name once their columns are joined with ' / '. Rename one."
        )
    return names


def _question_names(questions: Sequence[Sequence[str]]) -> list[str]:
    """What each question's columns share, as `bus_pre` and `bus_post` share `bus`, or else the first of them."""
    split = [[re.findall(r"[^\W_]+", name) for name in waves] for waves in questions]
    names = ["_".join(word for word in first if all(word in own for own in rest)) for first, *rest in split]
    return (
        names if all(names) and len(set(map(key, names))) == len(names) else [waves[0] for waves in questions]
    )


def _spellings(table: Table, column: Column) -> dict[int, str]:
    """A name for each code in the column: the most used of those that differ only in case, width or a full stop."""
    usual: dict[str, str] = {}
    spellings, merged = {}, set()
    for code in pd.Series(column.codes).value_counts().index:
        name = text(column.cells[code])
        name = unescape(name) if table.delimiter else name
        spellings[code] = usual.setdefault(key(name).rstrip(".") or name, name)
        if spellings[code] != name:
            merged.add(spellings[code])
    if merged:
        table.notes.append(
            f"Joined the spellings of {listed(sorted(merged), 5)} that differ in letter case, width or a full stop."
        )
    return spellings


def natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts `group 2` before `group 10`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(part) if place % 2 else 0, part) for place, part in enumerate(parts)]


def is_unnamed(cell: Cell) -> bool:
    """Whether a cell names no population. `NA` does name one: it is Namibia."""
    return not text(cell)
