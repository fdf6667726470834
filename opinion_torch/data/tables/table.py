"""Named columns of raw cells, with the notes on how they were read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._messages import InputError, option
from .cells import Cell, key, keys, text
from .options import Options
from .wording import counted, quoted, suggestion


@dataclass(frozen=True)
class Column:
    """Cells stored once for each distinct value, so that a million rows need few conversions."""

    name: str
    cells: list[Cell]
    codes: np.ndarray
    rows: np.ndarray  # the row numbers that the user sees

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
        raise InputError(f"Row {self.rows[position]}, column {quoted(self.name)}: {shown} {problem}")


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
    _kept: np.ndarray | slice = field(default_factory=lambda: slice(None))
    _factored: dict[int, tuple[np.ndarray, list[Cell]]] = field(default_factory=dict)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(key(name), []).append(place)
        return places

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
            try:
                codes, distinct = pd.factorize(self.series[place])
            except TypeError:
                raise InputError(
                    f"Column {quoted(text(self.header[place]))} holds lists, not values."
                ) from None
            if distinct.dtype == np.float32:
                distinct = distinct.astype(str).astype(float)  # 0.1, not 0.10000000149
            self._factored[place] = codes, [*distinct.tolist(), None]  # code -1 is an absent value
        codes, cells = self._factored[place]
        return Column(text(self.header[place]), cells, codes[self._kept], self.rows[self._kept])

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

    def apply_where(self) -> None:
        """Keep the rows that `where` asks for."""
        for name, values in self.options.where.items():
            column = self.column(name)
            present = column.present()
            known = set().union(*map(keys, present))
            for value in values:
                if key(value) not in known:
                    near = suggestion(value, map(text, present), "values")
                    raise InputError(
                        f"{option.where} finds no row with {quoted(value)} in {quoted(name)}. {near}"
                    )
            self.keep(column.among(values), f"where {column.name} is not {' or '.join(map(quoted, values))}")
