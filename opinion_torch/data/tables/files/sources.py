"""Files and data frames of every kind, opened as a `Table`."""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ...._messages import InputError, MissingExtraError, option
from ..cells import Cell, Labelled, key
from ..limits import LIMITS, LimitError, check_limit
from ..options import Options
from ..table import Table
from ..wording import listed, quoted, suggestion
from .decoding import delimited_rows
from .header import table_from_frame, table_from_rows

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_TOO_BIG = "Save only the columns and rows that you need."


def open_table(source: Source, options: Options) -> Table:
    """The table in a file or data frame, before any of its cells is interpreted."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"The table must be a path or a DataFrame, not {type(source).__name__}.")
    if isinstance(source, pd.DataFrame):
        options.refuse("no worksheets", "sheet")
        return table_from_frame(source, options)
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder. Name the table in it.")
    check_limit("bytes", path.stat().st_size, _TOO_BIG)
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{suffix} files cannot be read. Save {path.name} as .xlsx or CSV.")
    if suffix in (".xlsx", ".xlsm"):
        return _workbook(path, options)
    options.refuse("no worksheets", "sheet")
    readers = {".dta": _stata, ".sav": _spss, ".zsav": _spss, ".parquet": _parquet, ".pq": _parquet}
    if suffix in readers:
        with _reading(path):
            frame = readers[suffix](path)
        return table_from_frame(frame, options)
    with path.open("rb") as file:
        # In pieces, because a pipe does not say how long it is.
        raw = io.BytesIO()
        while raw.tell() <= LIMITS["bytes"] and raw.write(file.read(1 << 24)):
            pass
    check_limit("bytes", raw.tell(), _TOO_BIG)
    notes: list[str] = []
    rows, delimiter = delimited_rows(raw.getvalue(), options.encoding, notes)
    table = table_from_rows(rows, options, notes)
    table.delimiter = delimiter
    return table


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """One plain message for the many exceptions that libraries raise on a damaged file."""
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            yield
    except (ImportError, LimitError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(
            f"{path.name} is damaged or is not a {path.suffix} file ({error}). Save it again."
        ) from error


def _workbook(path: Path, options: Options) -> Table:
    with _reading(path), zipfile.ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
    check_limit("bytes", unpacked, _TOO_BIG)
    with _reading(path):
        book = import_module("openpyxl").load_workbook(path, read_only=True, data_only=True)
    with closing(book):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
        wanted = options.sheet or next(iter(visible or sheets), "")
        title = next((title for title in sheets if key(title) == key(wanted)), None)
        if title is None:
            raise InputError(f"There is no sheet {quoted(wanted)}. {suggestion(wanted, sheets, 'sheets')}")
        others = [other for other in visible if other != title and not options.sheet]
        hint = f"The sheet in use is {quoted(title)}; {option.sheet} can choose {listed(others, 6)}."

        def rows() -> Iterator[tuple[Cell, ...]]:
            with _reading(path):
                sheets[title].reset_dimensions()  # some programs record a wrong size
                for row in sheets[title].iter_rows(values_only=True):
                    yield tuple("" if cell is None else cell for cell in row)

        try:
            table = table_from_rows(rows(), options, [hint] if others else [])
        except InputError as error:
            raise InputError(f"{error} {hint}" if others else str(error)) from None
    table.hint = f" {hint}" if others else ""
    return table


def _stata(path: Path) -> pd.DataFrame:
    reader: Any = pd.read_stata(path, iterator=True, convert_categoricals=False)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # A set of labels has a name of its own, and pandas has no public link from columns to sets.
        names = getattr(reader, "_lbllist", frame.columns)
    return _labelled(
        frame, {column: sets[name] for column, name in zip(frame.columns, names) if name in sets}
    )


def _spss(path: Path) -> pd.DataFrame:
    frame, about = _extra("pyreadstat", "SPSS").read_sav(str(path))
    return _labelled(frame, about.variable_value_labels)


def _parquet(path: Path) -> pd.DataFrame:
    _extra("pyarrow", "Parquet")
    check_limit("rows", import_module("pyarrow.parquet").read_metadata(path).num_rows, _TOO_BIG)
    return pd.read_parquet(path)


def _labelled(frame: pd.DataFrame, labels: dict[Any, dict[Any, str]]) -> pd.DataFrame:
    """Keep both the code and the label of each value, so that options may name either."""
    for column, by_code in labels.items():
        if pd.api.types.is_numeric_dtype(frame[column]):
            cells = {code: Labelled(code, label) for code, label in by_code.items()}
            codes, values = pd.factorize(frame[column], use_na_sentinel=False)
            distinct = pd.Series([cells.get(value, value) for value in values], dtype=object)
            frame[column] = distinct.take(codes).set_axis(frame.index)
    return frame


def _extra(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtraError(f"{kind} files need one more package. Run: pip install {module}") from None
