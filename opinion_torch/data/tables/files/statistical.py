"""Stata, SPSS and Parquet files, which say how large they are before their rows are read."""

from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from ..limits import check_limit
from ..options import Options
from ..table import Table
from . import early
from .faults import TOO_BIG, extra, reading
from .header import needed_columns, table_from_frame
from .labels import apply_labels


def stata(path: Path, options: Options) -> Table:
    """The table in a Stata file."""

    def opened() -> Any:
        return pd.read_stata(path, iterator=True, convert_categoricals=False)

    def read(columns: list[str], rows: int | None, notes: list[str]) -> pd.DataFrame:
        with opened() as reader:
            frame, sets = reader.read(rows), reader.value_labels()
            # A set of labels has a name of its own, and pandas has no public link from columns to sets.
            names = dict(zip(frame.columns, getattr(reader, "_lbllist", frame.columns)))
        return apply_labels(frame[columns], {c: sets.get(names[c], {}) for c in columns}, {}, options, notes)

    with reading(path), opened() as reader:
        header, length = list(reader.variable_labels()), getattr(reader, "_nobs", 0)
    return _checked(path, header, length, read, options)


def spss(path: Path, options: Options) -> Table:
    """The table in an SPSS file."""
    read_sav = extra("pyreadstat", "SPSS").read_sav

    def read(columns: list[str], rows: int | None, notes: list[str]) -> pd.DataFrame:
        frame, about = read_sav(str(path), usecols=columns, row_limit=rows or 0, user_missing=True)
        ranges = {c: [(span["lo"], span["hi"]) for span in own] for c, own in about.missing_ranges.items()}
        return apply_labels(frame, about.variable_value_labels, ranges, options, notes)

    with reading(path):
        about = read_sav(str(path), metadataonly=True)[1]
    return _checked(path, about.column_names, about.number_rows or 0, read, options)


def parquet(path: Path, options: Options) -> Table:
    """The table in a Parquet file."""
    extra("pyarrow", "Parquet")

    def read(columns: list[str], rows: int | None, notes: list[str]) -> pd.DataFrame:
        groups = (file.metadata.row_group(place) for place in range(file.num_row_groups))
        parts = (group.column(place) for group in groups for place in range(group.num_columns))
        wanted = set(columns)
        size = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in wanted)
        check_limit("bytes", size, TOO_BIG)
        if rows:
            return next(file.iter_batches(rows, columns=columns)).to_pandas()
        return file.read(columns, use_pandas_metadata=True).to_pandas()

    with reading(path):
        file = import_module("pyarrow.parquet").ParquetFile(path)
    with file:
        with reading(path):
            header = file.schema_arrow.names
        return _checked(path, header, file.metadata.num_rows, read, options)


def _checked(
    path: Path,
    header: Sequence[str],
    length: int,
    read: Callable[[list[str], int | None, list[str]], pd.DataFrame],
    options: Options,
) -> Table:
    """Read the columns that may be needed, once the size of the file and its first rows are within the limits."""
    columns = [header[place] for place in needed_columns(header, options)]
    check_limit("rows", length, TOO_BIG)
    check_limit("bytes", 8 * length * len(columns), TOO_BIG)

    def table(rows: int | None) -> Table:
        notes: list[str] = []
        with reading(path):
            frame = read(columns, rows, notes)
        return table_from_frame(frame, options, notes, header)

    if length > early.FIRST_ROWS:
        early.check_first_rows(table(early.FIRST_ROWS))
    return table(None)
