"""The discrete equation and its time steps: all that a backend needs to know."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import largest
from .own_terms import OwnTerms

DEFAULT_STEP = 0.2
# RK4 keeps a density nonnegative up to about step × rate = 1. The odd value keeps round rates
# off the point where the step halves, so that the loss is smooth around them.
MOST_DECAY, LEAST_DECAY = 1.03, 0.021


class Equation(NamedTuple):
    """df/dt = collisions(pair_rates, compromise, f) + bands·f + source + own(f, t).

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
        """A bound on the rate at which any cell can lose its mass, other than by the user's terms."""
        # The bands get a margin, since for them the limit on the step is sharp.
        of_terms = 0 if self.bands is None else 1.1 * largest(-self.bands[1])
        return largest(self.pair_rates[2:]) / dx + of_terms


class Schedule(NamedTuple):
    """Each output is `whole` steps of length `step`, then one side step of length `rest`.

    The run goes on from the whole steps alone, so no output depends on which others are asked for.
    `whole` and `rest` are (1 or populations, times). So is `lag`: zeros that are added to `rest` and carry
    the derivatives of the times, or None if they have none. `table` is `as_table()`, where that is already on
    a device.
    """

    step: float
    whole: np.ndarray
    rest: np.ndarray
    lag: Tensor | None = None
    table: Tensor | None = None

    @classmethod
    def of(cls, times: np.ndarray, step: float, lag: Tensor | None = None) -> "Schedule":
        whole = np.floor(times / step + 1e-11)  # so that 0.1 + 0.2 counts as three steps of 0.1
        rest = times - whole * step
        rest = np.where((rest > 1e-11 * step) | (whole == 0), rest, 0.0)
        return cls(step, whole.astype(np.int64), rest, lag)

    @property
    def times(self) -> np.ndarray:
        return self.whole * self.step + self.rest

    def as_table(self) -> Tensor:
        """(3, times, 1 or populations): each output's rank among the values of `whole`, its time there, and `rest`."""
        rank = np.unique(self.whole, return_inverse=True)[1].reshape(self.whole.shape)
        return torch.from_numpy(np.stack([rank.T, self.whole.T * self.step, self.rest.T]))


# The tensors of a run, or their tangents, by the names of their fields and the keys of `OwnTerms.state`.
Inputs = dict[Any, Tensor]


def inputs_of(equation: Equation, f0: Tensor, schedule: Schedule) -> Inputs:
    """All that a run can be differentiated in, f0 first."""
    fields = {"f0": f0, **equation._asdict(), "lag": schedule.lag}
    inputs: Inputs = {name: value for name, value in fields.items() if isinstance(value, Tensor)}
    return inputs if equation.own is None else inputs | equation.own.state


def with_inputs(
    inputs: Inputs, schedule: Schedule, own: OwnTerms | None = None
) -> tuple[Equation, Tensor, Schedule]:
    """The inverse of `inputs_of`."""
    if own is not None:
        own = own._replace(state={key: inputs[key] for key in own.state})
    equation = Equation(
        inputs["pair_rates"], inputs.get("bands"), inputs.get("source"), inputs.get("compromise"), own
    )
    return equation, inputs["f0"], schedule._replace(lag=inputs.get("lag"))


def choose_step(rate: float, max_step: float | None) -> float:
    """`max_step` or the default step, halved until it is stable. The default also doubles for slow rates."""
    step = DEFAULT_STEP if max_step is None else max_step
    if step * rate > MOST_DECAY:
        return math.ldexp(step, -math.ceil(math.log2(step * rate / MOST_DECAY)))
    if max_step is None and step * rate < LEAST_DECAY:
        return math.ldexp(step, math.ceil(math.log2(LEAST_DECAY / max(step * rate, 1e-30))))
    return step
