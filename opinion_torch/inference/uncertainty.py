"""How sure the kernel is, and which distances the data cannot see."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np
from scipy import stats

from ..dynamics.terms import Term
from .bootstrap import bootstrap_limits
from .cautions import spanned
from .findings import Intervals
from .jobs import Jobs
from .local import Local
from .result import FitResult
from .search import has_free_weights


def intervals(
    result: FitResult, *, bootstrap: int = 0, resample: str | None = None, executor: Executor | None = None
) -> Intervals:
    """95% intervals for the kernel in bins of distance, and for single-number parameters.

    By default they are profile intervals under θ ≥ 0, from the fit's linearisation. They rest on the data
    alone: a penalty, or the shape of a kernel that is not binned, does not narrow them.

    Args:
        bootstrap: the number of refits, to use percentile intervals in their place. 200 is usual.
        resample: "populations" or "respondents". By default populations, if there are at least eight.
        executor: runs the refits.
    """
    return find_intervals(result, Local(result), bootstrap, resample, Jobs(executor))


def find_intervals(
    result: FitResult, local: Local, bootstrap: int, resample: str | None, jobs: Jobs
) -> Intervals:
    bins, scales = len(local.edges) - 1, local.objective.scales
    quadratic, scatter = local.model(local.bin_columns)
    values = (local.point * local.scale)[-bins:]
    lower, upper = np.array(list(_limits(local, local.bin_columns, range(bins)))).T

    seen = spanned(result.data, local.edges).numpy()
    # Determined: known to within the kernel's own height, or to within one meeting over the whole series.
    height = max(float(lower[seen].max(initial=0)), 1 / scales.horizon)
    determined = seen & ((upper - lower) / 2 <= height)
    # So far from the fit the linearisation says nothing, as a fast rate's effect levels off.
    unbounded = ~seen | ((upper - lower) / 2 > 10 * height) | (upper >= scales.ceiling)
    determined &= ~unbounded

    names, method = _single_numbers(result, local), "profile"
    estimates = (local.point * local.scale)[list(names.values())]
    if has_free_weights(result.solver):  # the bins stand in for the network
        places = [local.bin_columns.index(column) for column in names.values()]
        limits = list(_limits(local, local.bin_columns, places))
    else:
        limits = list(_limits(local, local.parameter_columns, list(names.values())))
    if bootstrap:
        method, (low, high) = bootstrap_limits(
            result, local.edges, list(names.values()), bootstrap, resample, jobs
        )
        lower, upper = np.minimum(low[:bins], values), np.maximum(high[:bins], values)
        limits = list(zip(np.minimum(low[bins:], estimates), np.maximum(high[bins:], estimates)))
    return Intervals(
        method=method,
        edges=local.edges,
        values=values.tolist(),
        lower=np.where(seen, lower, 0.0).tolist(),
        upper=np.where(unbounded, math.inf, upper).tolist(),
        determined=determined.tolist(),
        parameters={
            name: {"value": float(value), "lower": float(low), "upper": float(high)}
            for name, value, (low, high) in zip(names, estimates, limits)
        },
        scatter=scatter.ratio if local.sized else None,
        p_value=quadratic.p_value(
            range(bins), max(float(np.median(scatter.factor[:bins])), 1e-300), scatter.degrees
        ),
    )


def _limits(local: Local, columns: list[int], places: range | list[int]) -> Iterator[tuple[float, float]]:
    """The limits of `columns[place]` in the user's units, stretched where need be to hold the estimate."""
    if not places:
        return
    quadratic, scatter = local.model(columns)
    for place in places:
        low, high = quadratic.profile(place, stats.t.ppf(0.975, scatter.degrees) ** 2 * scatter.factor[place])
        point, scale = local.point[columns[place]], local.scale[columns[place]]
        yield min(low, point) * scale, max(high, point) * scale


def _single_numbers(result: FitResult, local: Local) -> dict[str, int]:
    """The column of each parameter that is one number: "bound" or "rate" for the kernel, "resets" and so on."""
    names, column = {}, 0
    for group in local.groups:
        owner, parameter = group["owner"], group["params"][0]
        if isinstance(owner, Term):
            names[type(owner).__name__.lower()] = column
        elif parameter.ndim == 0 and not has_free_weights(result.solver):
            names[group["name"]] = column
        column += parameter.numel()
    return names
