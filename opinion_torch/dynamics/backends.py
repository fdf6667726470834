"""A backend takes the time steps of a run: in plain torch, in compiled CPU code, or on another device."""

from typing import Any, Protocol

import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import peek
from . import plain
from .terms import Term

BACKENDS = ("auto", "torch", "fused")


class _Solver(Protocol):
    backend: str
    _offloaded_to: torch.device | None

    def _own_terms(self) -> list[Term]: ...


def choose_backend(solver: _Solver, f0: Tensor) -> Any:
    """Return the module or object whose `solve(equation, f0, schedule)` takes the steps."""
    device = solver._offloaded_to or f0.device
    on_cpu = device.type == "cpu" and peek(f0) is not None
    own = solver._own_terms()
    if solver.backend == "torch" or (solver.backend == "auto" and (own or not on_cpu)):
        if solver._offloaded_to is None:
            return plain
        from .offload import Offload  # Only a fit on a device needs it.

        return Offload(device)
    if own:
        raise InputError(
            f"The fused backend is compiled, so it cannot call the Python code of {type(own[0]).__name__}. "
            'Use backend="auto" or "torch".'
        )
    if not on_cpu:
        raise InputError(f'The fused backend runs on the CPU, not on {device}. Use backend="torch".')
    from .fused import bridge  # numba takes a while to import, and plain torch does not need it.

    return bridge
