"""`opinion-torch read`."""

import io
import sys

import opinion_torch as ot

from .table_options import with_table


@with_table
def read(data: "ot.Observations") -> None:
    """Print a survey table as it is understood: cumulative shares as CSV, with notes on stderr."""
    from ..data.tables import to_frame, write_csv

    print(*data.notes, sep="\n", file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # so that the output reads back under any locale
    write_csv(to_frame(data), sys.stdout)
