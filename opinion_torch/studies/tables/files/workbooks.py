"""Spreadsheets: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from ...._support.messages import InputError, option
from ..cells import Cell, key
from ..limits import check_limit
from ..options import Options
from ..table import Table
from ..wording import listed, quoted, suggestion
from . import isolated
from .counting import count_xml, counted_rows
from .faults import extra, reading
from .guard import guarded
from .header import table_from_rows

_ODS_ROWS, _ODS_COLUMNS = 1 << 20, 1 << 14  # calamine drops what lies beyond, and does not say so


def xlsx(path: Path, options: Options) -> Table:
    """The table in a sheet of an xlsx workbook."""
    with path.open("rb") as file:
        with reading(path):
            reader = import_module("openpyxl.reader.excel").ExcelReader(file, read_only=True, data_only=True)
            # Author and dates are not needed, and openpyxl refuses the timestamps of SAS and other programs.
            reader.read_properties = reader.read_custom = lambda: None
            _count_on_opening(reader.archive)
            reader.read()
        with closing(reader.wb) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}

            def rows(title: str) -> Iterator[tuple[Cell, ...]]:
                with reading(path):
                    sheets[title].reset_dimensions()  # some programs record a wrong size
                    yield from sheets[title].iter_rows(values_only=True)

            visible = {title: sheet.sheet_state == "visible" for title, sheet in sheets.items()}
            return _sheet(visible, rows, options)


def _count_on_opening(archive: Any) -> None:
    """Have each part counted before openpyxl parses it. The parts that it leaves alone cost nothing."""
    plain, counted = archive.open, set()

    def open_counted(name: str, *mode: Any) -> IO[bytes]:
        if name not in counted:
            counted.add(name)
            with plain(name) as part:
                count_xml(part)
        return plain(name, *mode)

    archive.open = open_counted


def other_workbook(path: Path, options: Options) -> Table:
    """The table in a sheet of an xls, xlsb or ods workbook."""
    extra("python_calamine", "xls, xlsb and ods")
    size, is_ods = path.stat().st_size, False
    with reading(path):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if part := archive.testzip():  # calamine would unpack a part past its declared size
                    raise zipfile.BadZipFile(f"bad checksum of {part}")
                size = sum(part.file_size for part in archive.infolist())
                is_ods = "content.xml" in archive.namelist()

    def rows(title: str) -> Iterator[tuple[Cell, ...]]:
        with reading(path):
            height, width = book.send(title)
            check_limit("rows", height)
            check_limit("cells", height * width)
            if is_ods and (height == _ODS_ROWS or width == _ODS_COLUMNS):
                raise InputError(
                    f"The sheet reaches the limit of an ods file, {_ODS_ROWS:,} rows or {_ODS_COLUMNS:,} columns, "
                    "so its end may be lost. Save it as CSV."
                )
            for some in book:
                yield from some

    with closing(guarded(isolated.workbook, path, size)) as book:
        with reading(path):
            visible = next(book)
        return _sheet(visible, rows, options)


def _sheet(
    sheets: dict[str, bool], rows: Callable[[str], Iterator[Sequence[Cell]]], options: Options
) -> Table:
    """The table in the sheet asked for, or in the first. `sheets` says of each title whether it is visible."""
    visible = [title for title, shown in sheets.items() if shown]
    wanted = options.sheet or next(iter(visible or sheets), "")
    title = next((title for title in sheets if key(title) == key(wanted)), None)
    if title is None:
        raise InputError(f"There is no sheet {quoted(wanted)}. {suggestion(wanted, sheets, 'sheets')}")
    others = [other for other in visible if other != title and not options.sheet]
    hint = f"The sheet in use is {quoted(title)}; {option.sheet} can choose {listed(others, 6)}."
    try:
        table = table_from_rows(counted_rows(rows(title)), options, [hint] if others else [])
    except InputError as error:
        raise InputError(f"{error} {hint}" if others else str(error)) from None
    table.hint = f" {hint}" if others else ""
    return table
