"""What the terminal shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar() -> Iterator[Callable]:
    """A callback for `fit`. The number of steps is not known beforehand, so the bar pulses."""
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    errors = Console(stderr=True)
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("fitting", total=None)
        yield lambda now: bar.update(
            task, description=f"fitting, then checking: {now.stage}, step {now.step + 1}, loss {now.loss:.3g}"
        )
