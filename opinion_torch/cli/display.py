"""What the terminal shows."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

if TYPE_CHECKING:
    from ..inference.progress import Callback
    from ..inference.result import FitResult


def console() -> Console:
    """One that leaves users' text as it is."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    rows = list(rows)
    if rows:
        table = Table(*header[: len(rows[0])], box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*row)
        console().print(table, soft_wrap=False)


@contextmanager
def progress_bar() -> Iterator["Callback"]:
    """A callback for `fit`. The number of steps is not known beforehand, so the bar pulses."""
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    errors = Console(stderr=True)
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("fitting", total=None)
        yield lambda now: bar.update(
            task, description=f"fitting, then checking: {now.stage}, step {now.step + 1}, loss {now.loss:.3g}"
        )


def show_result(result: "FitResult") -> None:
    from ..report import summary

    out = console()
    out.print(f"\n{summary.verdict(result)}", style="bold")
    for text in result.check.findings if result.check else []:
        out.print(f"- {text}")
    out.print(f"\nThe kernel θ, in meetings per {summary.time_unit(result.data)}:")
    show_table(summary.KERNEL_HEADER, summary.kernel_rows(result))
    show_table(summary.PARAMETER_HEADER, summary.parameter_rows(result))
    out.print(summary.status(result))
    for text in result.warnings:
        out.print(f"Warning: {text}", style="yellow")
