"""A fit in words and rows, for the terminal and the page alike."""

import math

from ..data.observations import Observations
from ..inference.model import report_edges
from ..inference.result import FitResult
from ..inference.scales import Scales

KERNEL_HEADER = ("distance", "θ", "95% interval", "determined")
PARAMETER_HEADER = ("parameter", "value", "95% interval")


def time_unit(data: Observations, plural: bool = False) -> str:
    """What rates are per."""
    if data.calendar is None:
        return "units of time" if plural else "unit of time"
    return data.calendar.unit + "s" * plural


def verdict(result: FitResult) -> str:
    """The conclusion in one sentence."""
    if not result.converged:
        return "The fit did not converge, so do not rely on this kernel."
    return (
        result.check.verdict
        if result.check
        else "The fit converged. It has not been checked against held-out data."
    )


def status(result: FitResult) -> str:
    """How the optimizer ended."""
    ending = "converged" if result.converged else "stopped without converging"
    return (
        f"The fit {ending} after {len(result.losses)} steps: {result.reason}. The loss is {result.loss:.3g}."
    )


def kernel_rows(result: FitResult) -> list[tuple[str, ...]]:
    """One for each bin. Without intervals, only the first two columns."""
    edges, sure = report_edges(result.kernel, result.data), result.intervals
    rows, rounding = [], 1e-9 * Scales.of(result.data).rate
    for k, value in enumerate(result.kernel.averages(edges).tolist()):
        more = (_range(sure.lower[k], sure.upper[k]), "yes" if sure.determined[k] else "no") if sure else ()
        rows.append((_range(edges[k], edges[k + 1]), _number(value if value > rounding else 0), *more))
    return rows


def parameter_rows(result: FitResult) -> list[tuple[str, ...]]:
    """One for each single-number parameter of the kernel and the terms."""
    if result.intervals is None:
        return [(type(term).__name__.lower(), _number(term.strength.item())) for term in result.terms]
    found = result.intervals.parameters.items()
    return [
        (name, _number(limits["value"]), _range(limits["lower"], limits["upper"])) for name, limits in found
    ]


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _range(low: float, high: float) -> str:
    if math.isinf(high):
        return "any value" if math.isinf(low) else f"{_number(low)} or more"
    return f"up to {_number(high)}" if math.isinf(low) else f"{_number(low)} to {_number(high)}"
