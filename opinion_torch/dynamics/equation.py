"""The discrete equation and its time steps are all that a backend needs to know."""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import largest
from .own_terms import OwnTerms

DEFAULT_STEP = 0.2
# RK4 keeps a density nonnegative up to about step × rate = 1. The odd value keeps round rates
# off the point where the step halves, so that the loss is smooth around them.
MOST_DECAY, LEAST_DECAY = 1.03, 0.021
CACHED_TIMES = 2**13  # A schedule with more outputs is not kept, which holds each cache to some 5 MB.

Result = TypeVar("Result")


class Equation(NamedTuple):
    """This is the discrete equation df/dt = interactions(pair_rates, compromise, f) + bands·f + source + own(f, t).

    Attributes:
        pair_rates: (reach,), 2·w_d·dx for cells d < reach apart. Entries 0 and 1 move no mass and are ignored.
        bands: (3, cells), the tridiagonal matrix of the built-in terms, or None.
        source: (populations, cells), or None.
        compromise: μ, or None for meeting halfway, which has shorter stencils.
        own: the user's terms, or None.
    """

    pair_rates: Tensor
    bands: Tensor | None = None
    source: Tensor | None = None
    compromise: Tensor | None = None
    own: OwnTerms | None = None

    def fastest_rate(self, dx: float) -> float:
        """Return a bound on the rate at which any cell can lose its mass, other than by the user's terms."""
        # The bands get a margin, since for them the limit on the step is sharp.
        of_terms = 0 if self.bands is None else 1.1 * largest(-self.bands[1])
        return largest(self.pair_rates[2:]) / dx + of_terms


class Schedule(NamedTuple):
    """A schedule holds the time steps of a run: each output is some full steps, then one shorter side step.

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
        """These are the numbers of full steps after which some output needs the state."""
        return set(self.full_steps.ravel().tolist())

    @property
    def has_side_steps(self) -> bool:
        """Tell whether side steps are needed. With no full step they are, to tie the output to the kernel's graph."""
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

    Callers share the results, and must not change them. A number called `copies` counts toward their size.
    """

    @lru_cache(maxsize=16)
    def from_bytes(*arrays: tuple[bytes, np.dtype, tuple[int, ...]], **numbers: float) -> Result:
        return build(*(np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in arrays), **numbers)

    @wraps(build)
    def cached(*arrays: np.ndarray, **numbers: float) -> Result:
        if arrays[0].size * numbers.get("copies", 1) > CACHED_TIMES:
            return build(*arrays, **numbers)
        return from_bytes(*[(array.tobytes(), array.dtype, array.shape) for array in arrays], **numbers)

    return cached


@cached_by_times
def _split(times: np.ndarray, *, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of full steps before each time, and the remainder."""
    full_steps = np.floor(times / step + 1e-11)  # so that 0.1 + 0.2 counts as three steps of 0.1
    remainder = times - full_steps * step
    return full_steps.astype(np.int64), np.where(
        (remainder > 1e-11 * step) | (full_steps == 0), remainder, 0.0
    )


# The tensors of a run, or their tangents, by the names of their fields and the keys of `OwnTerms.state`.
Inputs = dict[Any, Tensor]


def inputs_of(equation: Equation, f0: Tensor, schedule: Schedule) -> Inputs:
    """Return all that a run can be differentiated in, f0 first."""
    inputs: Inputs = {"f0": f0, "pair_rates": equation.pair_rates}
    for name in ("bands", "source", "compromise"):
        if (value := getattr(equation, name)) is not None:
            inputs[name] = value
    if schedule.time_shift is not None:
        inputs["time_shift"] = schedule.time_shift
    return inputs if equation.own is None else inputs | equation.own.state


def with_inputs(
    inputs: Inputs, schedule: Schedule, own: OwnTerms | None = None
) -> tuple[Equation, Tensor, Schedule]:
    """Rebuild the arguments of a run from what `inputs_of` gave."""
    if own is not None:
        own = own._replace(state={key: inputs[key] for key in own.state})
    equation = Equation(
        inputs["pair_rates"], inputs.get("bands"), inputs.get("source"), inputs.get("compromise"), own
    )
    return equation, inputs["f0"], schedule._replace(time_shift=inputs.get("time_shift"))


def choose_step(rate: float, max_step: float | None) -> float:
    """Halve `max_step` or the default step until it is stable. The default also doubles for slow rates."""
    step = DEFAULT_STEP if max_step is None else max_step
    if step * rate > MOST_DECAY:
        return math.ldexp(step, -math.ceil(math.log2(step * rate / MOST_DECAY)))
    if max_step is None and step * rate < LEAST_DECAY:
        return math.ldexp(step, math.ceil(math.log2(LEAST_DECAY / max(step * rate, 1e-30))))
    return step
