"""Stata, SPSS and Parquet files, which say how large they are before their rows are read."""

from collections.abc import Callable, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from ..limits import LIMITS, check_limit
from ..options import Options
from ..table import Table
from . import early, isolated
from .counting import Tally
from .faults import extra, reading
from .guard import guarded
from .header import needed_columns, table_from_frame
from .labels import with_labels

_BATCH = 1000


def stata(path: Path, options: Options) -> Table:
    """The table in a Stata file."""

    def opened() -> Any:
        return pd.read_stata(path, iterator=True, convert_categoricals=False)

    def read(places: list[int], rows: int | None) -> Table:
        columns = [header[place] for place in places]
        with opened() as reader:
            _count_long_texts(reader)
            frame, sets = reader.read(rows, columns=columns), reader.value_labels()
            # A set of labels has a name of its own, and pandas has no public link from columns to sets.
            names = dict(zip(columns, getattr(reader, "_lbllist", columns)))
        return _table(frame, {c: sets.get(names[c], {}) for c in columns}, {}, header, options)

    with reading(path), opened() as reader:
        header, length = list(reader.variable_labels()), getattr(reader, "_nobs", 0)
    return read_within_limits(path, header, length, read, options)


def _count_long_texts(reader: Any) -> None:
    """Stata stores a long text once for any number of rows, so the copies are counted before pandas makes them."""
    insert = getattr(reader, "_insert_strls", None)

    def counted(frame: pd.DataFrame) -> pd.DataFrame:
        tally = Tally()
        for name in (name for name, kind in zip(frame, reader._typlist) if kind == "Q"):
            copies = frame[name].value_counts().items()
            tally.add("characters", sum(len(reader.GSO[str(text)]) * int(count) for text, count in copies))
        return insert(frame)  # type: ignore[misc]

    reader._insert_strls = counted


def spss(path: Path, options: Options) -> Table:
    """The table in an SPSS file."""
    read_sav = extra("pyreadstat", "SPSS").read_sav

    def read(places: list[int], rows: int | None) -> Table:
        columns = [header[place] for place in places]
        width = sum(about.variable_storage_width[name] for name in columns)
        check_limit("bytes", length * width)
        # Some programs leave the number of rows open, and then reading stops at the first row too many.
        most = min(LIMITS["rows"], LIMITS["cells"] // len(columns), LIMITS["bytes"] // width) + 1
        frame, found = read_sav(
            str(path), usecols=columns, row_limit=rows or length or most, user_missing=True
        )
        for what, each in (("rows", 1), ("cells", len(columns)), ("bytes", width)):
            check_limit(what, len(frame) * each, so_far=True)
        ranges = {c: [(span["lo"], span["hi"]) for span in own] for c, own in found.missing_ranges.items()}
        return _table(frame, found.variable_value_labels, ranges, header, options)

    with reading(path):
        about = read_sav(str(path), metadataonly=True)[1]
    header, length = about.column_names, max(about.number_rows or 0, 0)
    return read_within_limits(path, header, length, read, options)


def parquet(path: Path, options: Options) -> Table:
    """The table in a Parquet file."""
    extra("pyarrow", "Parquet")

    def read(places: list[int], rows: int | None) -> Table:
        columns = [header[place] for place in places]
        if rows:
            frame = next(file.iter_batches(rows, columns=columns)).to_pandas()
        else:
            frame = file.read(columns, use_pandas_metadata=True).to_pandas()
        return table_from_frame(frame, options, [], header)

    with reading(path):
        file = import_module("pyarrow.parquet").ParquetFile(path)
    with file:
        with reading(path):
            header = file.schema_arrow.names
            groups = [file.metadata.row_group(place) for place in range(file.num_row_groups)]
            length = sum(group.num_rows for group in groups)
            check_limit("rows", length)
            index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            names = {header[place] for place in needed_columns(header, options)}
            _count_parquet(path, groups, names | {name for name in index if isinstance(name, str)})
        return read_within_limits(path, header, length, read, options)


def _count_parquet(path: Path, groups: list[Any], names: set[str]) -> None:
    """Count what these columns hold. The file does not say how long a text is, or how often it is repeated."""
    tally, texts, bound, longest = Tally(), set(), 0, 0
    for part in (group.column(place) for group in groups for place in range(group.num_columns)):
        name = part.path_in_schema if part.path_in_schema in names else part.path_in_schema.partition(".")[0]
        if name in names:
            tally.add("cells", part.num_values)
            tally.add("bytes", part.total_uncompressed_size)
            if part.physical_type.endswith("BYTE_ARRAY"):
                texts.add(name)
                bound += part.num_values * part.total_uncompressed_size
                longest = max(longest, part.total_uncompressed_size)
    if bound <= LIMITS["characters"]:
        return
    if _BATCH * longest * len(texts) <= LIMITS["characters"]:
        sizes = isolated.parquet_sizes(str(path), sorted(texts), _BATCH)
    else:
        sizes = guarded(isolated.parquet_sizes, path, longest, sorted(texts), _BATCH)
    with closing(sizes):
        for size in sizes:
            tally.add("characters", size)


def _table(frame: pd.DataFrame, labels: Any, missing: Any, header: Sequence[str], options: Options) -> Table:
    notes: list[str] = []
    for name in frame.columns:
        frame[name] = with_labels(frame[name], labels.get(name, {}), missing.get(name, ()), options, notes)
    return table_from_frame(frame, options, notes, header)


def read_within_limits(
    path: Path,
    header: Sequence[str],
    length: int,
    read: Callable[[list[int], int | None], Table],
    options: Options,
) -> Table:
    """The columns that may be needed, read once the size of the file and its first rows are within the limits.

    `read` takes the places of the columns, and the number of rows or None for all.
    """
    check_limit("rows", length)
    check_limit("columns", len(header))
    places = needed_columns(header, options)
    check_limit("cells", length * len(places))
    if length > early.FIRST_ROWS:
        with reading(path):
            start = read(places, early.FIRST_ROWS)
        early.check_first_rows(start)
    with reading(path):
        return read(places, None)
