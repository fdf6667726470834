"""What the terminal shows while a fit runs."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ..inference.search import progress

QUIET_SECONDS = 5.0  # before the first line, and between lines, where the output is no terminal


class Display(logging.Handler):
    """Hears of stages through the log, and of the fit's steps as its callback."""

    def __init__(self, bar: Progress, title: str) -> None:
        super().__init__()
        self.bar, self.title, self.task = bar, title, bar.add_task("", total=len(progress.STAGES))
        self.stage, self.text, self.began, self.printed = "", "", 0.0, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        stage, done, total = record.progress  # type: ignore[attr-defined]
        if stage != self.stage:
            self.stage, self.began = stage, time.monotonic()
        number = progress.STAGES.index(stage)
        self.text = f"{self.title}stage {number + 1} of {len(progress.STAGES)}, {record.getMessage()}"
        left = (time.monotonic() - self.began) * (total - done) / done if done else 0
        self.bar.update(self.task, completed=number + done / (total or 1))
        self._show(self.text + (f", about {left:.0f} s left in this stage" if left >= 2 else ""))

    def __call__(self, now: progress.Progress) -> None:
        self._show(f"{self.text} ({now.stage}, step {now.step + 1}, loss {now.loss:.3g})")

    def _show(self, text: str) -> None:
        self.bar.update(self.task, description=text)
        if self.bar.disable and time.monotonic() >= self.printed + QUIET_SECONDS:
            self.printed = time.monotonic()
            self.bar.console.out(text, highlight=False)


@contextmanager
def showing_progress(title: str = "") -> Iterator[Display]:
    """A bar on a terminal, and elsewhere a line now and then. `title` goes before the stage."""
    columns = (BarColumn(12), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    errors, level = Console(stderr=True), progress.LOG.level
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        progress.LOG.addHandler(display := Display(bar, title))
        progress.LOG.setLevel(logging.INFO)
        try:
            yield display
        finally:
            progress.LOG.removeHandler(display)
            progress.LOG.setLevel(level)
