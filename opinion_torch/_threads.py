"""Keeps a fit's many small operations on one thread.

The threads of torch and of NumPy spin while they wait for each other. That gains nothing on small arrays, and
on a busy machine each operation then waits for a thread that has lost its core.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


class _Process:
    """Only the first thread to hold finds the user's own counts."""

    lock, holders, allowed = threading.Lock(), 0, 1


_HERE = threading.local()


def allowed_threads() -> int:
    """How many the compiled solver may use: what the user has set for torch, even while that is held to one."""
    return getattr(_HERE, "allowed", 0) or torch.get_num_threads()


@contextmanager
def one_thread(solver_too: bool = False) -> Iterator[None]:
    """Holds torch and NumPy to one thread. Blocks may nest, and may overlap on several threads."""
    outer = getattr(_HERE, "allowed", 0)
    with nullcontext() if outer else _held():
        _HERE.allowed = 1 if solver_too else outer or _Process.allowed
        try:
            yield
        finally:
            _HERE.allowed = outer


@contextmanager
def _held() -> Iterator[None]:
    with _Process.lock:
        own = torch.get_num_threads()  # a thread's first call sets its count, so this has to come first
        if first := not _Process.holders:
            _Process.allowed = own
        _Process.holders += 1
        torch.set_num_threads(1)
    try:
        with _numpy_pools().limit(limits=1) if first else nullcontext():  # their count is one for the process
            yield
    finally:
        with _Process.lock:
            _Process.holders -= 1
            torch.set_num_threads(_Process.allowed)


@cache
def _numpy_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
