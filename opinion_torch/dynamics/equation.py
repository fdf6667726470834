"""The discrete equation, which with its `Schedule` is all that a backend needs to know."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._support.tensors import largest
from .own_terms import OwnTerms
from .schedule import Schedule

DEFAULT_STEP = 0.2
# RK4 keeps a density nonnegative up to about step × rate = 1. The odd value keeps round rates
# off the point where the step halves, so that the loss is smooth around them.
MOST_DECAY, LEAST_DECAY = 1.03, 0.021

Interactions = Callable[[Tensor], Tensor]  # f ↦ ∂f/∂t, both (..., populations, cells)


class Operator(Protocol):
    """A kernel on a grid: the one seam between the equations and the time loops.

    It is a named tuple of tensors, and may hold None. The first axis of each tensor has a row for each
    population, or one row that all share. `fused/` has a compiled twin of each operator.
    """

    @property
    def _fields(self) -> tuple[str, ...]: ...

    def interactions(self, cells: int) -> Interactions:
        """Return ∂f/∂t as a function of f, in plain torch."""

    def fastest_rate(self, dx: float) -> float:
        """Return a bound on the rate at which any cell of any row can lose its mass, whatever the density."""

    def footprint(self, cells: int) -> tuple[int, int]:
        """Return how many numbers per cell a Runge–Kutta step works on, and how many of them autograd saves."""


class Equation(NamedTuple):
    """The discrete equation df/dt = operator(f) + bands·f + source + own(f, t).

    With groups, a row of f holds the cells of one group after those of another.

    Attributes:
        bands: (1 or populations, 3, cells), the tridiagonal matrix of the built-in terms, or None.
        source: (1 or populations, cells), or None.
        own: the user's terms, or None.
    """

    operator: Operator
    bands: Tensor | None = None
    source: Tensor | None = None
    own: OwnTerms | None = None

    def fastest_rate(self, dx: float) -> float:
        """Return a bound on the rate at which any cell can lose its mass, other than by the user's terms."""
        # The bands get a margin, since for them the limit on the step is sharp.
        of_terms = 0 if self.bands is None else 1.1 * largest(-self.bands[:, 1])
        return self.operator.fastest_rate(dx) + of_terms


# The tensors of a run, or their tangents, by the names of their fields and the keys of `OwnTerms.state`.
Inputs = dict[Any, Tensor]


def inputs_of(equation: Equation, f0: Tensor, schedule: Schedule) -> Inputs:
    """Return all that a run can be differentiated in, f0 first."""
    operator = {name: getattr(equation.operator, name) for name in equation.operator._fields}
    named = {"f0": f0, **operator, "bands": equation.bands, "source": equation.source}
    inputs = {
        name: value
        for name, value in (*named.items(), ("time_shift", schedule.time_shift))
        if value is not None
    }
    return inputs if equation.own is None else inputs | equation.own.state


def with_inputs(
    kind: Any, inputs: Inputs, schedule: Schedule, own: OwnTerms | None = None
) -> tuple[Equation, Tensor, Schedule]:
    """Rebuild the arguments of a run from what `inputs_of` gave. `kind` is the class of the operator."""
    if own is not None:
        own = own._replace(state={key: inputs[key] for key in own.state})
    equation = Equation(kind(*map(inputs.get, kind._fields)), inputs.get("bands"), inputs.get("source"), own)
    return equation, inputs["f0"], schedule._replace(time_shift=inputs.get("time_shift"))


def choose_step(rate: float, max_step: float | None) -> float:
    """Halve `max_step` or the default step until it is stable. The default also doubles for slow rates."""
    step = DEFAULT_STEP if max_step is None else max_step
    if step * rate > MOST_DECAY:
        return math.ldexp(step, -math.ceil(math.log2(step * rate / MOST_DECAY)))
    if max_step is None and step * rate < LEAST_DECAY:
        return math.ldexp(step, math.ceil(math.log2(LEAST_DECAY / max(step * rate, 1e-30))))
    return step


def times_matrix(f: Tensor, matrices: Tensor) -> Tensor:
    """Return each row of f (..., populations, n) times its own one of the matrices (1 or populations, n, m)."""
    return f @ matrices[0] if len(matrices) == 1 else (f[..., None, :] @ matrices)[..., 0, :]


def times_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return each of the matrices (..., populations, m, n) times its own row of `vectors` (1 or populations, n)."""
    return matrices @ vectors[0] if len(vectors) == 1 else (matrices @ vectors[..., None])[..., 0]
