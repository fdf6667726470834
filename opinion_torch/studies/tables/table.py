"""Named columns of raw cells, with the notes on how they were read."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._support.messages import InputError
from .cells import Cell, distinct_cells, key, keys, text
from .options import Options, as_texts
from .wording import counted, quoted, suggestion

_NO_NAME = re.compile(r"|index|unnamed: \d+|\.\.\.\d+")  # as a file, pandas and R leave it


@dataclass(frozen=True)
class Column:
    """Cells stored once for each distinct value, so that a million rows need few conversions."""

    name: str
    cells: list[Cell]
    codes: np.ndarray
    rows: np.ndarray
    locate: Callable[[int], str]  # one of `rows` as the user knows it

    def each(self, convert: Callable[[Cell], Any], dtype: type = bool) -> np.ndarray:
        """`convert` of the cell in each row."""
        return np.array([convert(cell) for cell in self.cells], dtype=dtype)[self.codes]

    def among(self, names: Iterable[str]) -> np.ndarray:
        """Whether the cell in each row is one of `names`."""
        wanted = set(map(key, names))
        return self.each(lambda cell: bool(wanted and wanted & keys(cell)))

    def present(self, rows: np.ndarray | None = None) -> list[Cell]:
        """The distinct cells in `rows` (a mask), in their order of appearance."""
        return [self.cells[code] for code in pd.unique(self.codes if rows is None else self.codes[rows])]

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise an error that names the first of the `bad` rows, if there is one."""
        if bad.any():
            self.fail(int(bad.argmax()), problem)

    def fail(self, position: int, problem: str) -> NoReturn:
        """Raise an error about the cell at `position`."""
        cell = text(self.cells[self.codes[position]])
        shown = quoted(cell) if cell else "the empty cell"
        column = f" column {quoted(self.name)}:" if self.name else ""
        raise InputError(f"{self.locate(self.rows[position])},{column} {shown} {problem}")


def texts_in(columns: Sequence[Column], cells: np.ndarray) -> list[str]:
    """The distinct texts in `cells`, a mask of (rows, columns)."""
    found = (text(cell) for column, rows in zip(columns, cells.T) for cell in column.present(rows))
    return list(dict.fromkeys(found))


def unnamed_column(header: Sequence[Cell]) -> int | None:
    """The place just before the first name in a header, if there is one."""
    first = next((at for at, name in enumerate(header) if not _NO_NAME.fullmatch(key(name))), 0)
    return first - 1 if first else None


@dataclass
class Table:
    """A header and the columns under it. Columns are known by their places in the header."""

    header: list[Cell]
    series: dict[int, pd.Series]
    rows: np.ndarray
    options: Options
    notes: list[str]
    dated: list[int]  # the columns headed by a time, where the table is a tracker
    delimiter: str | None = None
    hint: str = ""  # where else to look for a column
    percent: bool = False  # the header says that the values are percentages
    dimensions: tuple[str, ...] = ()  # the columns that together name a row, where the file says so
    spare: frozenset[int] = frozenset()  # columns kept only in case they hold the rest of a poll's 100%
    faults: dict[str, str] = field(default_factory=dict)  # by name, why a column is refused if it is used
    arms: dict[str, tuple[str, str]] = field(default_factory=dict)  # a population's arm and name there
    apart: tuple[str, ...] = ()  # the compared columns that set populations apart
    whole: bool = False  # the arms are people or trials within the populations
    locate: Callable[[int], str] = field(default_factory=lambda: "Row {}".format)
    _kept: np.ndarray | slice = field(default_factory=lambda: slice(None))
    _factored: dict[int, tuple[np.ndarray, list[Cell]]] = field(default_factory=dict)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(key(name), []).append(place)
        return places

    def loaded(self) -> list[int]:
        """The places of the columns that were kept in memory."""
        return list(self.series)

    def readable(self, skip: frozenset[int] = frozenset()) -> Iterator[Column]:
        """The columns in memory that hold plain values. The others are no fault while nobody asks for them."""
        for place in (place for place in self.loaded() if place not in skip):
            with suppress(InputError):
                yield self.column(place)

    def time_names(self) -> tuple[str, ...]:
        """The columns that give the time."""
        return self._names(self.options.time or "time")

    def arm_names(self) -> tuple[str, ...]:
        """The columns whose values are compared."""
        return self._names(self.options.arm)

    def _names(self, row: str | None) -> tuple[str, ...]:
        """A name with a comma is one column, if the table has it. A name that comes again counts once."""
        return (row,) if row and self.has(row) else tuple({key(n): n for n in as_texts(row)}.values())

    def __len__(self) -> int:
        return len(self.rows[self._kept])

    def has(self, name: str) -> bool:
        """Whether a column has this name, whatever its letter case."""
        return key(name) in self._places

    def place(self, name: str, cure: str = "") -> int:
        """The place of the column with this name."""
        places = self._places.get(key(name), [])
        places = [place for place in places if text(self.header[place]) == text(name)] or places
        if not places:
            near = suggestion(name, map(text, self.header), "columns")
            raise InputError(f"There is no column {quoted(name)}. {near}{cure}{self.hint}")
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named {quoted(name)}. Rename all but one.")
        return places[0]

    def column(self, name: str | int, cure: str = "") -> Column:
        """The column with this name, or at this place."""
        place = name if isinstance(name, int) else self.place(name, cure)
        if place not in self._factored:
            self._factored[place] = self._cells(place)
        codes, cells = self._factored[place]
        title = text(self.header[place])
        return Column(title, cells, codes[self._kept], self.rows[self._kept], self.locate)

    def _cells(self, place: int) -> tuple[np.ndarray, list[Cell]]:
        name = text(self.header[place])
        if name not in self.faults:
            with suppress(TypeError, NotImplementedError):
                return distinct_cells(self.series[place])
        raise InputError(f"Column {quoted(name)} {self.faults.get(name, 'holds lists, not values.')}")

    def optional(self, given: str | None, obvious: str) -> Column | None:
        """The column that an option names, or else the one with the obvious name, if any."""
        return self.column(given or obvious) if given or self.has(obvious) else None

    def categories(self, name: str) -> Sequence[Cell]:
        """The values of an ordered categorical column, in their order. Empty for any other column."""
        dtype = self.series[self.place(name)].dtype
        return list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else []

    def keep(self, rows: np.ndarray, reason: str) -> None:
        """Keep only `rows` (a mask), and note how many went and why."""
        if not rows.any():
            raise InputError(f"No rows are left after dropping those {reason}.")
        if not rows.all():
            self.notes.append(f"Dropped {counted(int((~rows).sum()), 'row')} {reason}.")
            self._kept = np.arange(len(self.rows))[self._kept][rows]

    def only(self, rows: np.ndarray) -> "Table":
        """A view of `rows` (a mask) that shares this table's notes."""
        return replace(self, _kept=np.arange(len(self.rows))[self._kept][rows])
