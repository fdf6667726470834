"""Several files as one table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...._support.messages import InputError
from ..cells import Cell, key, text
from ..table import Table
from ..times.column import has_times
from ..wording import listed


@dataclass(kw_only=True)
class _Stack(Table):
    """Columns are matched by name, and joined only when they are asked for."""

    parts: dict[str, Table] = field(default_factory=dict)
    places: list[dict[int, int]] = field(default_factory=list)  # in each part, by the place in this header

    def _cells(self, place: int) -> tuple[np.ndarray, list[Cell]]:
        # The label is part of what a cell is, because two files may give one code to different answers.
        found: dict[tuple, tuple[int, Cell]] = {}
        codes = []
        for (name, part), places in zip(self.parts.items(), self.places):
            if place not in places and place in self.dated:
                own, cells = np.zeros(len(part), int), [None]
            else:
                try:
                    column = part.column(places.get(place, text(self.header[place])))
                except InputError as error:
                    raise InputError(f"In {name}: {error}") from None
                own, cells = column.codes, column.cells
            marks = ((cell, getattr(cell, "label", None)) for cell in cells)
            codes.append(np.array([found.setdefault(mark, (len(found), mark[0]))[0] for mark in marks])[own])
        return np.concatenate(codes), [cell for _, cell in found.values()]

    def loaded(self) -> list[int]:
        loaded = [set(part.loaded()) for part in self.parts.values()]
        everywhere = [
            place
            for place in range(len(self.header))
            if all(places.get(place) in own for own, places in zip(loaded, self.places))
        ]
        return sorted({*everywhere, *self.dated})

    def categories(self, name: str) -> Sequence[Cell]:
        first, *others = (list(part.categories(name)) for part in self.parts.values())
        return first if all(other == first for other in others) else []


def stack(parts: dict[str, Table]) -> Table:
    """The rows of the named tables, one under another. Where none has times, each is one wave."""
    tables, names = list(parts.values()), list(parts)
    first = tables[0]
    if len({bool(table.dated) for table in tables}) > 1:
        raise InputError("Some of the files have times across the top and some do not. Give them one layout.")
    header, places = _joined_header(tables)
    starts = np.cumsum([0, *(table.rows[-1] for table in tables)])

    def locate(row: int) -> str:
        part = int(np.searchsorted(starts, row)) - 1
        return f"Row {row - starts[part]} of {names[part]}"

    table = _Stack(
        header=header,
        series={},
        rows=np.concatenate([table.rows + start for table, start in zip(tables, starts)]),
        options=first.options,
        notes=[f"In {name}: {note}" for name, table in parts.items() for note in table.notes],
        dated=sorted({at for t, own in zip(tables, places) for at in own if own[at] in t.dated}),
        # Where the files differ, semicolons make the reading of 1.234 and 1,234 the most cautious.
        delimiter=first.delimiter if len({table.delimiter for table in tables}) == 1 else ";",
        percent=all(table.percent for table in tables),
        dimensions=first.dimensions,
        spare=first.spare,
        locate=locate,
        parts=parts,
        places=places,
    )
    if any(map(has_times, tables)):
        table.notes.append(f"Stacked the rows of {listed(names)}.")
    else:
        first.options.refuse("a file for each wave, which are taken in the order given", "wave_order")
        waves = np.arange(len(tables)).repeat([len(table) for table in tables])
        table._factored[len(header)] = waves, list(range(len(tables)))
        header.append("time")
        table.notes.append(f"Took each file as one wave, at times 0, 1, 2... in this order: {listed(names)}.")
    return table


def _joined_header(tables: list[Table]) -> tuple[list[Cell], list[dict[int, int]]]:
    """Every column of any table, and where each table has them."""
    header: list[Cell] = []
    joined: dict[tuple[str, int], int] = {}
    places = []
    for table in tables:
        seen: Counter[str] = Counter()
        own = {}
        for place, name in enumerate(table.header):
            seen[key(name)] += 1
            own[joined.setdefault((key(name), seen[key(name)]), len(joined))] = place
            header += [name] * (len(joined) - len(header))
        places.append(own)
    return header, places
