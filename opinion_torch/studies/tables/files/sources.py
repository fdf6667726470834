"""Files and data frames of every kind, opened as a `Table`."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ...._support.messages import InputError
from ..limits import check_limit
from ..options import Options
from ..table import Table
from . import statistical, workbooks
from .counting import count_text
from .decoding import delimited_rows
from .exports import eurostat_rows, without_extra_headers
from .header import table_from_frame, table_from_rows
from .packing import unpacked
from .r_data import r_data
from .stacking import stack

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_WITH_SHEETS: dict[str, Callable[[Path, Options], Table]] = {
    **dict.fromkeys([".xlsx", ".xlsm"], workbooks.xlsx),
    **dict.fromkeys([".xls", ".xlsb", ".ods"], workbooks.other_workbook),
    **dict.fromkeys([".rds", ".rda", ".rdata"], r_data),
}
_SINGLE: dict[str, Callable[[Path, Options], Table]] = {
    ".dta": statistical.stata,
    **dict.fromkeys([".sav", ".zsav"], statistical.spss),
    **dict.fromkeys([".parquet", ".pq"], statistical.parquet),
}


def open_tables(source: Source | Sequence[Source], options: Options) -> Table:
    """The table in one source, or those in several, stacked."""
    if not isinstance(source, list | tuple):
        return open_table(source, options)  # type: ignore[arg-type]
    if not source:
        raise InputError("The list of tables is empty. Name at least one.")
    if len(source) == 1:
        return open_table(source[0], options)
    parts: dict[str, Table] = {}
    for name, one in zip(_names(source), source):
        try:
            parts[name] = open_table(one, options)
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
        check_limit("rows", sum(map(len, parts.values())), so_far=True)
    return stack(parts)


def _names(sources: Sequence[Source]) -> list[str]:
    """A name for each source in messages: that of its file, or its path where two files share a name."""
    paths = {
        at: Path(one).expanduser() for at, one in enumerate(sources) if isinstance(one, str | os.PathLike)
    }
    if len({os.path.realpath(path) for path in paths.values()}) < len(paths):
        raise InputError("A file is named twice, so its answers would count twice. Name each file once.")
    short = len({path.name for path in paths.values()}) == len(paths)
    names = {at: path.name if short else str(path) for at, path in paths.items()}
    return [names.get(at, f"table {at + 1}") for at in range(len(sources))]


def open_table(source: Source, options: Options) -> Table:
    """The table in a file or data frame, before any of its cells is interpreted."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"The table must be a path or a DataFrame, not {type(source).__name__}.")
    if isinstance(source, pd.DataFrame):
        options.refuse("no worksheets", "sheet")
        return without_extra_headers(table_from_frame(source, options, []))
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder. Name the table in it.")
    with unpacked(path, options.sheet) as (plain, kind, sheet):
        options = replace(options, sheet=sheet)
        if kind in (".numbers", ".sas7bdat", ".xpt", ".por", ".feather", ".pdf"):
            raise InputError(f"{kind} files cannot be read. Save {plain.name} as .xlsx or CSV.")
        if kind in (".tar", ".tgz", ".7z", ".rar", ".zst"):
            raise InputError(f"{kind} archives cannot be read. Unpack {path.name}, and name the table in it.")
        if kind not in _WITH_SHEETS:
            options.refuse("no worksheets", "sheet")
        return without_extra_headers((_WITH_SHEETS | _SINGLE).get(kind, _text)(plain, options))


def _text(path: Path, options: Options) -> Table:
    notes: list[str] = []
    with path.open("rb") as file:
        height = count_text(file)
    rows, delimiter = delimited_rows(path.read_bytes(), options.encoding, notes)
    rows, dimensions = eurostat_rows(rows, notes)
    table = table_from_rows(rows, options, notes, height)
    table.delimiter, table.dimensions = delimiter, dimensions
    if delimiter is None:  # JSON lines have no header to count
        table.locate = lambda row: f"Line {row - 1}"
    return table
