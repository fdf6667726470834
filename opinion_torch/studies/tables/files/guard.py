"""A process with a cap on its memory, in which a parser can fail without taking ours with it.

It is a new interpreter, because a fork is not safe beside threads and multiprocessing runs the user's script
again. It has no deadline, which a busy machine would miss on a sound file.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...._support.messages import InputError
from ..limits import LIMITS, TOO_BIG
from . import isolated

# Pools of threads and of memory reserve addresses that would count toward the cap.
_FRUGAL = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system", "RUST_BACKTRACE": "0"}
_MEMORY_PER_BYTE = 8


def guarded(job: Callable[..., isolated.Job], path: Path, size: int, *arguments: Any) -> isolated.Job:
    """The generator `job(path, *arguments)`, run in a process of its own. `size` is that of the file, unpacked."""
    child = _started()
    if child is None:
        yield from job(str(path), *arguments)
        return
    memory = LIMITS["bytes of memory"] + _MEMORY_PER_BYTE * size
    try:
        pickle.dump((sys.path, job.__name__, (str(path), *arguments), memory), child.stdin)
        request = None
        while True:
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            reply = pickle.load(child.stdout)
            if isinstance(reply, Exception):
                raise reply
            if reply is None:
                return
            request = yield reply
    except (EOFError, OSError, pickle.UnpicklingError):
        raise InputError(
            f"{path.name} is damaged, or does not fit in the memory that it may take, which is at most "
            f"{memory / 1e9:.1f} GB. {TOO_BIG}"
        ) from None
    finally:
        child.kill()
        with suppress(OSError), child:  # Leaving the block closes the pipes and waits.
            pass


def _started() -> Any:
    """The new process, or None where Python is embedded in another program or cannot start one."""
    if getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
        return None
    try:
        child: Any = subprocess.Popen(
            [sys.executable, "-P", "-S", isolated.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _FRUGAL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return None
    if child.stdout.read(len(isolated.READY)) == isolated.READY:
        return child
    child.kill()
    child.communicate()
    return None
