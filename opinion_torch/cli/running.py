"""Where a fit's work runs and where its output goes."""

import multiprocessing
import re
import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from .._files import new_run_folder
from .._messages import InputError, MissingExtraError

RESULT, REPORT, CHECKPOINT = "result.json", "report.html", "checkpoint.pt"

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


def run_folder(out: Path | None, name: str, resume: bool, overwrite: bool) -> Path:
    """The folder for this run. An earlier run in it is replaced only if asked."""
    if resume and (out is None or overwrite):
        raise InputError("--resume needs --out with the folder of the run, and cannot go with --overwrite.")
    if out is None:
        return new_run_folder(name)
    if out.is_file():
        raise InputError(f"--out must be a folder, but {out} is a file.")
    if overwrite:  # the earlier result and report stay until new ones replace them
        (out / CHECKPOINT).unlink(missing_ok=True)
    elif not resume and any((out / name).exists() for name in (RESULT, REPORT, CHECKPOINT)):
        raise InputError(f"{out} already holds a run. Choose another --out, or pass --resume or --overwrite.")
    elif resume and (out / RESULT).exists() and not (out / CHECKPOINT).exists():
        raise InputError(
            f"The run in {out} is finished, so there is nothing to resume. To fit anew, pass --overwrite."
        )
    return out


def arm_folders(top: Path, names: list[str], resume: bool, overwrite: bool) -> list[Path]:
    """One in `top` for each arm, named after it as far as every file system allows."""
    plain = [re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "arm" for name in names]
    clash = len({name.casefold() for name in plain}) < len(plain)
    plain = [f"{number}-{name}" if clash else name for number, name in enumerate(plain, 1)]
    return [run_folder(top / name, name, resume, overwrite) for name in plain]
