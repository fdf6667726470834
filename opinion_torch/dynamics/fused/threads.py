"""Calls that run side by side, on torch's own OpenMP threads where possible.

Those threads spin for a while after each torch operation, so any others would have to fight them for the cores.
Where torch is held to one thread, as it is in a fit, the calls get threads that sleep.
numba's pool is no way out: it can reset torch's thread count, and does not survive a fork.
"""

import ctypes
import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import torch

FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among the flags of a Linux process


def _openmp() -> Callable | None:
    """Return OpenMP's entry point, if one is safe to use. This module may first be imported after a fork."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        return None if flags & FORKED_WITHOUT_EXEC else ctypes.CDLL(None).GOMP_parallel
    except (OSError, AttributeError, IndexError, ValueError):
        return None


_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARALLEL, _PROCESS = _openmp(), os.getpid()


def share_out(calls: list[Callable[[], None]]) -> None:
    """Make each call once, on at most one thread each. The calls release the GIL."""
    waiting, errors = deque(calls), []

    def work(_: object = None) -> None:
        try:
            while True:
                try:
                    call = waiting.pop()
                except IndexError:
                    return
                call()
        except BaseException as error:  # neither it nor Ctrl-C can pass through OpenMP
            errors.append(error)

    if len(calls) > 1:
        # In a forked process OpenMP would wait for threads that only the parent has.
        ours = os.getpid() == _PROCESS and multiprocessing.parent_process() is None
        if _PARALLEL is not None and ours and torch.get_num_threads() > 1:
            _PARALLEL(_TASK(work), None, len(calls), 0)
        else:
            with ThreadPoolExecutor(len(calls) - 1) as pool:
                for _ in calls[1:]:
                    pool.submit(work)
                work()
    work()
    if errors:
        raise errors[0]


def share_out_and_wait(calls: list[Callable[[], None]]) -> None:
    """Make each call on a thread of its own. This one only waits, since Python takes signals only between calls."""
    pool = ThreadPoolExecutor(len(calls))
    try:
        futures = [pool.submit(call) for call in calls]
        while wait(futures, timeout=0.1).not_done:  # on Windows a wait without a limit ignores Ctrl-C
            pass
        for future in futures:
            future.result()
    finally:
        pool.shutdown(wait=False)
