"""Delimited text and JSON lines: from bytes to rows of cells."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ...._support.messages import InputError, option
from ..cells import Cell
from ..limits import check_limit
from .counting import PIECE, Tally
from .exports import EUROSTAT

# UTF-32 first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def delimited_rows(
    raw: bytes, encoding: str | None, notes: list[str]
) -> tuple[Iterator[list[Cell]], str | None]:
    """The rows of a text table, and its delimiter if it has one."""
    lines = io.TextIOWrapper(io.BytesIO(raw), _encoding(raw, encoding, notes), newline=None)
    head = list(islice(lines, 100))
    if re.match(r'\s*\{\s*"', "".join(head)):
        return _json_rows([*head, *lines]), None
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
    if declared:
        head[0] = "\n"
    marks = "\t" if head and EUROSTAT.match(head[0]) else ",;\t|"
    sample = head[: 5 + 4 * PIECE // max(map(len, head), default=1)]
    delimiter = declared[1] if declared else max(marks, key=lambda mark: _regularity(sample, mark))
    return _rows(chain(head, lines), delimiter), delimiter


def _json_rows(lines: list[str]) -> Iterator[list[Cell]]:
    """Every key that occurs, and then each line's values. A list or an object in a cell stays text."""
    records, names = [], dict[str, None]()
    for number, line in enumerate(lines, 1):
        try:
            records.append(json.loads(line.strip() or "{}"))
            names |= dict.fromkeys(records[-1].keys())
        except (ValueError, AttributeError, RecursionError):
            raise InputError(
                f"Line {number} is not one JSON object. Write one on each line, or save as CSV."
            ) from None
        check_limit("cells", len(names) * number, so_far=True)
    yield list(names)
    for record in records:
        yield [
            json.dumps(cell) if isinstance(cell, list | dict | bool) else cell
            for cell in map(record.get, names)
        ]


def _encoding(raw: bytes, given: str | None, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), given)
    start = raw[:400]
    if encoding is None and start.count(0) > len(start) / 4:
        zeros = {"utf-16-le": start[1::2].count(0), "utf-16-be": start[::2].count(0)}
        encoding = max(zeros, key=zeros.__getitem__) if min(zeros.values()) < len(start) / 40 else None
    if encoding is None and re.search(rb"[\x01-\x08]", start):
        raise InputError("The file is not a text table. Save it as CSV, xlsx, Stata, SPSS or Parquet.")
    if encoding and re.fullmatch(r"utf.?(16|32)", encoding, re.IGNORECASE) and not raw.startswith((*_MARKS,)):
        # A stream without a byte order mark must be told its order.
        encoding += "-be" if raw.startswith(b"\0") else "-le"
    try:
        raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None or not _looks_western(raw):
            raise InputError(
                f"Line {line} is not valid {encoding or 'UTF-8'} text. Save the file as UTF-8, or name its "
                f"encoding with {option.encoding}, such as cp1252, cp1251 or gbk."
            ) from None
        notes.append(
            f"The file is not UTF-8 and was read as cp1252. If names look wrong, give {option.encoding}."
        )
        return "cp1252"
    except (LookupError, ValueError):
        raise InputError(
            f"{option.encoding} {given!r} is unknown. Try utf-8, cp1252, cp1251 or gbk."
        ) from None
    return encoding or "utf-8"


def _looks_western(raw: bytes) -> bool:
    """Western text has its accents one or two at a time, and none that is also valid UTF-8."""
    other_script = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw)
    return not other_script and raw.decode("utf-8", "ignore").isascii()


def _regularity(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter cuts into the same number of cells, and that number.

    csv.Sniffer is misled by titles, footnotes and decimal commas.
    """
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return 0, 0
    return max(((rows, width) for width, rows in widths.items() if width > 1), default=(0, 0))


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    pending: list[str] = []
    tally = Tally()

    def remembered() -> Iterator[str]:
        for line in chain(lines, ["\n"]):
            if pending:  # Line breaks inside quotes can hide the width of a row from the count of the file.
                tally.add("columns", line.count(delimiter))
            pending.append(line)
            yield line

    done = 0
    try:
        for row in csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1:
                # A stray quote swallows the rows after it. Only a strict reading tells that from a line
                # break in a cell, but on every row it would refuse a space after a closing quote.
                list(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
                tally.clear()
            pending.clear()
            done += 1
            yield row
    except csv.Error:
        raise InputError(
            f"Row {done + 1} has a quotation mark that is not closed, or a cell that is far too long."
        ) from None
