"""Where a fit's work runs, and the limits on it."""

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Annotated

import typer

from ..._support.messages import MissingExtraError

_limit = partial(typer.Option, metavar="N", min=1, rich_help_panel="Running")
MaxSteps = Annotated[float | None, _limit(help="The most time steps in one solve. By default 1e5.")]
MaxWork = Annotated[float | None, _limit(help="The most populations × steps × cells². By default 1e11.")]


def limits(max_steps: float | None, max_work: float | None) -> dict[str, float]:
    """The solver's options that were given."""
    return {name: value for name, value in (("max_steps", max_steps), ("max_work", max_work)) if value}


@contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """A Dask cluster, a pool of processes, or None to work in this one."""
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise MissingExtraError("--scheduler needs Dask. Run: pip install distributed") from None
        with Client(scheduler, timeout=10) as client:
            yield client.get_executor(pure=False)
    elif jobs > 1:
        # Ctrl-C reaches the workers too, but it is this process that has to act on it.
        ignore = (signal.SIGINT, signal.SIG_IGN)
        jobs = min(jobs, 61) if sys.platform == "win32" else jobs  # Windows allows no more in a pool
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), signal.signal, ignore)
        try:
            yield pool
        except BrokenExecutor:
            raise OSError(
                "A worker process died, perhaps for lack of memory. Use fewer --jobs; with --out DIR --resume "
                "the fit goes on from where it was."
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None
