"""The time steps of a run, and a cache for what is worked out from them."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

CACHED_TIMES = 2**13  # A schedule with more outputs is not kept, which holds each cache to some 5 MB.

Result = TypeVar("Result")


class Schedule(NamedTuple):
    """The time steps of a run: each output is some full steps, then one shorter side step.

    The run goes on from the full steps alone, so no output depends on which others are asked for.

    Attributes:
        step: the length of a full step.
        full_steps: (1 or populations, times), how many of them come before each output.
        remainder: the length of each side step, in the same shape.
        time_shift: zeros that are added to `remainder` and carry the derivatives of the times, if they have any.
        table: `as_table()`, where that is already on a device.
    """

    step: float
    full_steps: np.ndarray
    remainder: np.ndarray
    time_shift: Tensor | None = None
    table: Tensor | None = None

    @classmethod
    def of(cls, times: np.ndarray, step: float, time_shift: Tensor | None = None) -> "Schedule":
        return cls(step, *_split(times, step=float(step)), time_shift)

    @property
    def times(self) -> np.ndarray:
        return self.full_steps * self.step + self.remainder

    @property
    def stops(self) -> set[int]:
        """The numbers of full steps after which some output needs the state."""
        return set(self.full_steps.ravel().tolist())

    @property
    def has_side_steps(self) -> bool:
        """Whether side steps are needed. A run with no full step takes one of length 0, to join the kernel's graph."""
        return bool(self.remainder.any()) or self.time_shift is not None or not self.full_steps.any()

    def before_outputs(self, f0: Tensor, states: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the last state before each output (times, populations, cells), its time, and the time left.

        `states` are those at the `stops` other than 0, in order.
        """
        table = self.as_table().to(f0.device) if self.table is None else self.table
        stacked = torch.stack(states if self.full_steps.all() else [f0, *states])
        # Indexing would do the same, but its backward pass cannot take a batch of tangents.
        f = stacked.gather(0, table[0, ..., None].long().expand(-1, *f0.shape))
        time, remainder = table[1:, ..., None].to(f0.dtype)
        return f, time, remainder if self.time_shift is None else remainder + self.time_shift.T[..., None]

    def as_table(self) -> Tensor:
        """Return (3, times, 1 or populations): each output's index among the `stops`, their time, and `remainder`."""
        rank = np.unique(self.full_steps, return_inverse=True)[1].reshape(self.full_steps.shape)
        return torch.from_numpy(np.stack([rank.T, self.full_steps.T * self.step, self.remainder.T]))


def cached_by_times(build: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the last few results of `build(*arrays, **numbers)` by value.

    Callers share the results, and must not change them.
    """

    @lru_cache(maxsize=16)
    def from_bytes(*arrays: tuple[bytes, np.dtype, tuple[int, ...]], **numbers: float) -> Result:
        return build(*(np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in arrays), **numbers)

    @wraps(build)
    def cached(*arrays: np.ndarray, **numbers: float) -> Result:
        if arrays[0].size > CACHED_TIMES:
            return build(*arrays, **numbers)
        return from_bytes(*[(array.tobytes(), array.dtype, array.shape) for array in arrays], **numbers)

    return cached


@cached_by_times
def _split(times: np.ndarray, *, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of full steps before each time, and the remainder."""
    full_steps = np.floor(times / step + 1e-11)  # so that 0.1 + 0.2 counts as three steps of 0.1
    remainder = times - full_steps * step
    remainder = np.where((remainder > 1e-11 * step) | (full_steps == 0), remainder, 0.0)
    return full_steps.astype(np.int64), remainder
