"""What all layouts share: the population, time and size of each row."""

import numpy as np
import pandas as pd

from ...._support.messages import option
from ..cells import key
from ..numbers import one_size, sizes
from ..populations import is_unnamed, population_columns, populations
from ..table import Column, Table
from ..times.column import time_column, times
from ..wording import counted, listed, quoted

WAVE = ["population", "time"]


def describe(table: Table, layout: str, *used: Column | None) -> None:
    """Note the layout, and any column that was chosen for its name alone."""
    grouping = population_columns(table)
    names = [column.name for column in (*grouping, *used) if column]
    source = f" (using {listed(names, 8)})" if names else ""
    table.notes.append(f"Read {counted(len(table), 'row')} as a table with {layout}{source}.")


def groups(table: Table, *, aggregated: bool) -> pd.DataFrame:
    """The population of each row, after dropping the rows that lack one."""
    for name in [column.name for column in population_columns(table)]:
        column = table.column(name)
        blank = column.each(is_unnamed)
        # Without one of its rows a poll would still add up, but to the wrong shares.
        column.refuse(blank & aggregated, "names no population. Fill in every row, also under merged cells.")
        table.keep(~blank, f"with nothing in {quoted(name)}")
    return pd.DataFrame({"population": populations(table)})


def waves(table: Table, *, aggregated: bool) -> tuple[pd.DataFrame, bool]:
    """The population and time of each row, and whether the times are dates."""
    rows = groups(table, aggregated=aggregated)
    column = time_column(table)
    rows["time"], dated = times(table, column)
    blank = rows["time"].isna().to_numpy()
    column.refuse(blank & aggregated, "is not a time. Fill in every row, also under merged cells.")
    table.keep(~blank, f"with nothing in {quoted(column.name)}" if column.name else "with no time")
    return rows[~blank].reset_index(drop=True), dated


def sums_are_sizes(table: Table, named: bool) -> bool:
    """Whether the option for the size says that the values are counts. `named`: a column or row has that name."""
    return key(table.options.size or "") == "sum" and not named


def add_sizes(table: Table, rows: pd.DataFrame) -> Column | None:
    """Give `rows` the size of their polls, where that is known. Returns the column that held it, if any."""
    named = table.has(table.options.size or "size")
    if size := one_size(table, named):
        rows["size"] = size
    elif not sums_are_sizes(table, named) and (table.options.size or named):
        cure = f" {option.size} also takes one number for all polls."
        column = table.column(table.options.size or "size", cure)
        rows["size"] = sizes(table, column)
        return column
    return None


def repeat(rows: pd.DataFrame, times: int) -> pd.DataFrame:
    """Each row, so many times over."""
    return rows.take(np.arange(len(rows)).repeat(times)).reset_index(drop=True)
