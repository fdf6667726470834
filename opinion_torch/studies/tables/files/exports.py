"""Habits of the programs and offices that export tables: Eurostat's keys, and extra rows under a header."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from ..cells import key
from ..table import Table
from ..wording import counted

EUROSTAT = re.compile(r"([\w.-]+(?:,[\w.-]+)*)\\time(?:_period)? *(?=\t|$)", re.IGNORECASE)
_FLAGGED = re.compile(r"(:|[-+\d.eE]*\d)(?: +([a-zA-Z@|]+))?")
_PERCENT = {"%", "(%)", "percent", "per cent", "in %"}


def eurostat_rows(rows: Iterator[list[str]], notes: list[str]) -> tuple[Iterator[list[str]], tuple[str, ...]]:
    """The rows with a column for each of Eurostat's keys and no flags, and the keys. Other tables pass as they are."""
    header = next(rows, [])
    corner = EUROSTAT.fullmatch(header[0].strip()) if header else None
    if not corner:
        return chain([header], rows), ()
    names = corner[1].split(",")

    def split() -> Iterator[list[str]]:
        yield [*names, *header[1:]]
        flags = set()
        for row in filter(None, rows):
            cells = row[0].split(",")
            for cell in row[1:]:
                value = _FLAGGED.fullmatch(cell.strip())
                cells.append(value[1].strip(":") if value else cell)
                if value and value[2]:
                    flags.add(value[2])
            yield cells
        if flags:
            notes.append(f"Ignored Eurostat's flags on the values: {', '.join(sorted(flags))}.")

    return split(), tuple(names)


def without_extra_headers(table: Table) -> Table:
    """Skip the question texts and import ids of Qualtrics, and a row of percent signs."""
    rows = [
        [key(cells.iloc[row]) for cells in table.series.values()] for row in range(min(2, len(table) - 1))
    ]
    ids = [row for row, cells in enumerate(rows) if any(re.match(r"\{.importid", cell) for cell in cells)]
    described = rows and ("startdate", "start date") in zip(
        (key(table.header[at]) for at in table.series), rows[0]
    )
    if ids or described:
        skipped = ids[-1] + 1 if ids else 1
        table.notes.append(f"Skipped {counted(skipped, 'row')} that Qualtrics puts under the header.")
    elif rows and _PERCENT & set(rows[0]) and set(rows[0]) <= {*_PERCENT, "", "nan", "n"}:
        skipped, table.percent = 1, True
        table.notes.append("Skipped the row of percent signs under the header.")
    else:
        return table
    series = {place: cells.iloc[skipped:] for place, cells in table.series.items()}
    return replace(table, series=series, rows=table.rows[skipped:], _factored={})
