"""Spreadsheets: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path

from ...._messages import InputError, option
from ..cells import Cell, key
from ..limits import check_limit
from ..options import Options
from ..table import Table
from ..wording import listed, quoted, suggestion
from .faults import TOO_BIG, extra, reading
from .header import table_from_rows


def xlsx(path: Path, options: Options) -> Table:
    """The table in a sheet of an xlsx workbook."""
    with path.open("rb") as file:
        with reading(path):
            reader = import_module("openpyxl.reader.excel").ExcelReader(file, read_only=True, data_only=True)
            # Author and dates are not needed, and openpyxl refuses the timestamps of SAS and other programs.
            reader.read_properties = reader.read_custom = lambda: None
            reader.read()
        with closing(reader.wb) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}

            def rows(title: str) -> Iterator[tuple[Cell, ...]]:
                with reading(path):
                    sheets[title].reset_dimensions()  # some programs record a wrong size
                    for row in sheets[title].iter_rows(values_only=True):
                        yield tuple("" if cell is None else cell for cell in row)

            visible = {title: sheet.sheet_state == "visible" for title, sheet in sheets.items()}
            return _sheet(visible, rows, options)


def other_workbook(path: Path, options: Options) -> Table:
    """The table in a sheet of an xls, xlsb or ods workbook."""
    calamine = extra("python_calamine", "xls, xlsb and ods")
    with reading(path):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if part := archive.testzip():  # calamine would unpack a part past its declared size
                    raise zipfile.BadZipFile(f"bad checksum of {part}")
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)

    def rows(title: str) -> Iterator[tuple[Cell, ...]]:
        with reading(path):
            sheet = book.get_sheet_by_name(title)
            height, width = (last + 1 for last in sheet.end or (0, 0))
            check_limit("rows", height, TOO_BIG)
            check_limit("bytes", 8 * height * width, TOO_BIG)
            cells = sheet.to_python(skip_empty_area=False)
        return map(tuple, cells)

    with closing(book):
        sheets = (sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet)
        return _sheet({s.name: s.visible == calamine.SheetVisibleEnum.Visible for s in sheets}, rows, options)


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
        table = table_from_rows(rows(title), options, [hint] if others else [])
    except InputError as error:
        raise InputError(f"{error} {hint}" if others else str(error)) from None
    table.hint = f" {hint}" if others else ""
    return table
