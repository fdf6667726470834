"""The size of a table, counted ahead of the parsers, which are up to a hundred times slower than counting."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import length_hint
from typing import IO

import numpy as np

from ..cells import Cell
from ..limits import LIMITS, check_limit

PIECE = 1 << 20
_ROW_NUMBER = re.compile(rb'<[\w:]*row r="(\d{1,18})"')


class Tally(Counter[str]):
    """Running totals, each of which is refused as soon as it passes the limit of its name."""

    def add(self, what: str, more: int) -> None:
        """Count `more` of `what`."""
        self[what] += more
        check_limit(what, self[what], so_far=True)

    def add_text(self, piece: bytes) -> None:
        """Count the next piece of a delimited file."""
        codes = np.frombuffer(piece, np.uint8)
        if lines := max(int(np.count_nonzero(codes == end)) for end in b"\n\r"):
            self["columns"] = 0
            self.add("rows", lines)
        else:
            self.add("columns", max(piece.count(mark) for mark in b",;\t|"))


def count_text(stream: IO[bytes]) -> int:
    """The number of line ends in a delimited file that is neither too long nor too wide."""
    tally = Tally()
    while piece := stream.read(PIECE):
        tally.add_text(piece)
    return tally["rows"]


def count_xml(stream: IO[bytes]) -> None:
    """Refuse a part of an xlsx file that is too large. All that lies between two rows is parsed in one go."""
    tally, start = Tally(), b""
    while piece := stream.read(PIECE):
        if not start:
            root = re.search(rb"(<(?:\w+:)?)\w", piece)
            start = root[1] if root else b"<"
        rows, cells = piece.count(start + b"row"), piece.count(start + b"c")
        tally.add("rows", rows)
        tally.add("cells", cells)
        if last := _ROW_NUMBER.match(piece, max(piece.rfind(start + b"row "), 0)):
            check_limit("rows", int(last[1]), so_far=True)
        if rows or start + b"si>" in piece:
            tally["objects"] = 0
        else:
            tally.add("objects", piece.count(b"<"))


def counted_rows(rows: Iterable[Sequence[Cell]]) -> Iterator[Sequence[Cell]]:
    """The rows of a sheet, counted as they come, since a workbook may leave out blanks and store a text once."""
    tally, most = Tally(), LIMITS["rows"]
    for number, row in enumerate(rows, 1):
        if number > most:
            tally.add("rows", number)
        if row:
            tally.add("cells", len(row))
            tally.add("characters", sum(map(length_hint, filter(None, row))))
        yield row
