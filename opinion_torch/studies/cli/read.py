"""`opinion-torch read`."""

import io
import sys
from typing import Annotated

import opinion_torch as ot

from .lists import about
from .table_options import table_notes, with_table


@with_table
def read(
    arms: "dict[str, ot.Observations]",
    compare: Annotated[
        str | None,
        about("COL,...", "Split into arms as fit does, and print them in a column."),
    ] = None,
) -> None:
    """Print a survey table as it is understood: cumulative shares as CSV, with notes on stderr."""
    import pandas as pd

    from ..tables import to_frame, write_csv

    print(*table_notes(arms), sep="\n", file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # so that the output reads back under any locale
    first = next(iter(arms.values()))
    # Where groups stay whole, every arm has the shares of the whole table.
    split = compare and (first.people is None or first.people.selected is None)
    frames = [to_frame(arm).assign(arm=name) for name, arm in arms.items()] if split else [to_frame(first)]
    write_csv(pd.concat(frames, ignore_index=True), sys.stdout)
