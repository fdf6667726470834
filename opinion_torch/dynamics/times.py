"""The output times as a user gives them: their values, and any derivatives that they carry."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.derivatives import carries_derivative
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_array, as_tensor, first_tensor, peek


def read_times(times: ArrayLike, populations: int) -> tuple[np.ndarray, Tensor | None]:
    """Return the checked times (1 or populations, times), and `Schedule.time_shift`."""
    times, time_shift = times if first_tensor(times) is None else as_tensor(times, "times"), None
    if isinstance(times, Tensor) and carries_derivative(times):
        values = peek(times.detach())
        if values is None or values.shape != times.shape:
            raise InputError("vmap cannot run over times. Give each population its own row of times instead.")
        times, time_shift = values, torch.atleast_2d(times - times.detach())
    when = np.atleast_2d(as_array(times, "times"))
    if when.ndim > 2 or len(when) not in (1, populations) or not when.size:
        raise InputError(
            f"times must be one list, or one for each of {populations} populations, not {when.shape}."
        )
    # These two are quicker than `min` and `max`, and they too find any NaN.
    if not (when.item(when.argmin()) >= 0 and when.item(when.argmax()) < math.inf):
        raise InputError("times must be finite and not negative, because f0 holds at t = 0.")
    return when, time_shift


def read_start(start: ArrayLike, f0: Tensor) -> Tensor:
    """Return the time (populations, 1) that terms see at f0."""
    start = as_tensor(start, "start", f0)
    values = peek(start.detach())
    if start.shape not in ((), (1,), (len(f0),)) or (values is not None and not values.isfinite().all()):
        raise InputError(f"start must be one finite time, or one for each of {len(f0)} populations.")
    return start.reshape(-1, 1).expand(len(f0), 1)
