"""Runs calls side by side, on torch's own OpenMP threads where it can.

Those threads spin for a while after each torch operation, so any others would have to fight them for the cores.
numba's pool is no way out: it can reset torch's thread count, and does not survive a fork.
"""

import ctypes
import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARALLEL = None
if sys.platform == "linux" and torch.backends.openmp.is_available():
    _PARALLEL = getattr(ctypes.CDLL(None), "GOMP_parallel", None)
_PROCESS = os.getpid()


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
        if _PARALLEL is not None and os.getpid() == _PROCESS and multiprocessing.parent_process() is None:
            _PARALLEL(_TASK(work), None, len(calls), 0)
        else:
            with ThreadPoolExecutor(len(calls) - 1) as pool:
                for _ in calls[1:]:
                    pool.submit(work)
                work()
    work()
    if errors:
        raise errors[0]
