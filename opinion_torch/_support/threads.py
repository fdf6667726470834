"""A limit of one thread for the many small operations of a fit.

The threads of torch and of NumPy spin while they wait for each other. That gains nothing on small arrays, and
on a busy machine each operation then waits for a thread that has lost its core.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


class _Process:
    """The number of threads inside `one_thread`. NumPy's limit is global, so only the first of them sets it."""

    lock, holders = threading.Lock(), 0


_HERE = threading.local()


def allowed_threads() -> int:
    """Return how many threads the compiled solver may use: torch's count from before `one_thread`."""
    return getattr(_HERE, "allowed", 0) or torch.get_num_threads()


@contextmanager
def one_thread(solver_too: bool = False) -> Iterator[None]:
    """Hold torch and NumPy to one thread. Blocks may nest, and may overlap on several threads."""
    outer = getattr(_HERE, "allowed", 0)
    with nullcontext(outer) if outer else _held() as allowed:
        _HERE.allowed = 1 if solver_too else allowed
        try:
            yield
        finally:
            _HERE.allowed = outer


@contextmanager
def _held() -> Iterator[int]:
    """Hold both libraries, and yield the count that torch had on this thread."""
    with _Process.lock:
        count = torch.get_num_threads()  # A thread's first call sets its count, so this has to come first.
        first = not _Process.holders
        _Process.holders += 1
    try:
        if count > 1:
            with _Process.lock:
                torch.set_num_threads(1)
                _set_count_of_new_threads(count)
        with _numpy_pools().limit(limits=1) if first else nullcontext():
            yield count
    finally:
        with _Process.lock:
            _Process.holders -= 1
            if torch.get_num_threads() != count:
                torch.set_num_threads(count)


def _set_count_of_new_threads(count: int) -> None:
    """Set the thread count that torch gives to new threads, without changing that of this one.

    `torch.set_num_threads` sets both, so a short-lived thread makes the call.
    """
    setter = threading.Thread(target=torch.set_num_threads, args=(count,))
    with suppress(RuntimeError):  # No thread can start while Python exits, and then none needs the count.
        setter.start()
        setter.join()


@cache
def _numpy_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
