"""The choice of a run's time steps, and the refusal of a run that would be too large."""

import math
from typing import Protocol

from torch import Tensor

from .._support.messages import ON_COMMAND_LINE, InputError, RunTooLargeError, option
from .._support.tensors import ArrayLike
from ..grid import Grid
from ..kernels.base import Kernel
from .equation import DEFAULT_STEP, Equation, choose_step
from .schedule import Schedule
from .times import read_times


class _Solver(Protocol):
    kernel: Kernel
    grid: Grid
    max_step: float | None
    max_steps: float
    max_work: float


def plan_steps(solver: _Solver, equation: Equation, f0: Tensor, times: ArrayLike) -> Schedule:
    """Return the steps that reach `times`, at a length that is stable for the equation's rates."""
    when, time_shift = read_times(times, len(f0))
    rate, max_step = equation.fastest_rate(solver.grid.dx), solver.max_step
    if equation.own is not None:
        equation.own.check_start(f0)
        # A term that is slow at f0 may speed up later, so the default step is not doubled.
        rate, max_step = rate + equation.own.fastest_rate(f0), max_step or DEFAULT_STEP
    if not math.isfinite(rate):
        refusal = RunTooLargeError if rate == math.inf else InputError
        raise refusal("The kernel and terms must give finite rates, but give NaN or infinity.")
    step, last = choose_step(rate, max_step), when.item(when.argmax())
    cause = f" Rates up to {rate:.3g} and max_step allow steps of {step:.3g}, up to time {last:g}."
    refuse_if_too_large(solver, len(f0), last / step, cause, outputs=when.shape[1])
    return Schedule.of(when, step, None if time_shift is None else time_shift.to(f0))


def refuse_if_too_large(
    solver: _Solver, populations: int, steps: float, cause: str = "", outputs: int = 0
) -> None:
    """Raise a `RunTooLargeError` if such a run would pass the solver's `max_steps` or `max_work`."""
    work = populations * (steps + outputs) * ((solver.kernel._groups or 1) * solver.grid.cells) ** 2
    for amount, what, limit in (
        (steps, "steps", "max_steps"),
        (work, "populations × steps × cells²", "max_work"),
    ):
        if amount > getattr(solver, limit):
            where = " of fit or forecast" if ON_COMMAND_LINE.get() else f" in {type(solver).__name__} or fit"
            raise RunTooLargeError(
                f"This run needs {amount:.3g} {what}, over the limit of {getattr(solver, limit):.3g}.{cause} "
                f"Ask for less, or raise the limit with {getattr(option, limit)}{where}."
            )
