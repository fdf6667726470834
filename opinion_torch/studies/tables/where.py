"""The rows that `where` keeps and leaves out."""

from collections.abc import Iterator

from ..._support.messages import InputError, option
from .cells import key, keys, text
from .table import Column, Table
from .wording import quoted, suggestion


def conditions(table: Table) -> Iterator[tuple[Column, tuple[str, ...], bool]]:
    """Each column, its values, and whether the rows with those values are the ones to keep."""
    for name, values in table.options.where.items():
        # COL!=VALUE arrives as the column "COL!", unless that is a column's own name.
        wanted = table.has(name) or not name.endswith("!")
        yield table.column(name if wanted else name[:-1].rstrip()), values, wanted


def apply_where(table: Table) -> None:
    """Keep the rows that `where` asks for."""
    for column, values, wanted in conditions(table):
        # A value to leave out may have gone with an earlier condition.
        present = column.present() if wanted else column.cells
        known = set().union(*map(keys, present))
        for value in values:
            if key(value) not in known:
                near = suggestion(value, map(text, present), "values")
                raise InputError(
                    f"{option.where} finds no row with {quoted(value)} in {quoted(column.name)}. {near}"
                )
        named = (
            f"one of those in {option.where}"
            if _holds_ids(table, column)
            else " or ".join(map(quoted, values))
        )
        table.keep(column.among(values) == wanted, f"where {column.name} is {'not ' * wanted}{named}")


def _holds_ids(table: Table, column: Column) -> bool:
    """Notes are saved with a run, so they must not say who was left out."""
    if table.options.waves and len(column.present()) == len(column.codes):
        return True
    return key(column.name) == key(table.options.person or "")
