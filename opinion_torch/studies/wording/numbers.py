"""Numbers, intervals and distances as text."""

import math
from collections.abc import Callable

from ...training.data.observations import Observations


def number(value: float) -> str:
    """The value to three digits."""
    return f"{float(f'{value:.3g}'):g}"


def decimal(value: float) -> str:
    """A share or a weight, to two places."""
    return f"{round(value, 2) + 0.0:.2f}"


def percent(value: float) -> str:
    return f"{round(100 * value)}%"


def interval(low: float, high: float, form: Callable[[float], str] = number) -> str:
    if math.isinf(high):
        return "any value" if math.isinf(low) else f"{form(low)} or more"
    return f"up to {form(high)}" if math.isinf(low) else f"{form(low)} to {form(high)}"


def with_limits(limits: dict[str, float], form: Callable[[float], str] = decimal, sign: int = 1) -> str:
    """A value with its interval in brackets. With a `sign` of -1, the same for its negative."""
    low, high = sorted(sign * limits[end] for end in ("lower", "upper"))
    return f"{form(sign * limits['value'])} ({interval(low, high, form)})"


def distance(data: Observations, value: float) -> str:
    return data.axis.describe_distance(value) if data.axis else number(value)


def distances(data: Observations, low: float, high: float) -> str:
    """A bin of distance."""
    if data.axis is None:
        return interval(low, high)
    return f"{distance(data, low).rpartition(' ')[0]} to {distance(data, high)}"


def time_unit(data: Observations, plural: bool = False) -> str:
    """What rates are per."""
    if data.calendar is None:
        return "units of time" if plural else "unit of time"
    return data.calendar.unit + "s" * plural


def p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
