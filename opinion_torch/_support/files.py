"""Output that a crash or another run cannot spoil."""

import contextlib
import itertools
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .messages import InputError

PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # in seconds
Result = TypeVar("Result")


def patiently(action: Callable[[], Result]) -> Result:
    """Try again for a moment if access is denied: on Windows, a scanner or a sync client briefly locks new files."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def write_atomically(path: str | os.PathLike, content: str | bytes) -> None:
    """Write beside the target, then rename, so that a crash leaves the old file or the new one."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: partial.replace(path))
    finally:
        with contextlib.suppress(OSError):  # this must not hide the error that left it behind
            partial.unlink()


def new_run_folder(name: str = "") -> Path:
    """Make a folder in `runs/` that no other run has, named for the present time."""
    stem = "-".join(filter(None, [name, time.strftime("%Y%m%d-%H%M%S")]))
    try:
        Path("runs").mkdir(exist_ok=True)
    except FileExistsError:
        raise InputError(
            f"{Path('runs').absolute()} is a file or a link to nowhere, so no run can be kept in it. "
            "Remove it, or name another folder."
        ) from None
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
