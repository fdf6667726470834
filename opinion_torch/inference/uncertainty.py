"""How sure the kernel is, and which distances the data cannot see."""

import math
import warnings
from concurrent.futures import Executor

import numpy as np

from ..dynamics.terms import Term
from .bootstrap import bootstrap_limits, resampling_unit
from .cautions import FitWarning, spanned
from .findings import Intervals
from .jobs import Jobs
from .local import Local, views
from .model import has_free_weights
from .result import FitResult


def intervals(
    result: FitResult, *, bootstrap: int = 0, resample: str | None = None, executor: Executor | None = None
) -> Intervals:
    """95% intervals for the kernel in bins of distance, and for single-number parameters.

    By default they are profile intervals under θ ≥ 0, from the fit's linearisation. Each bin may move
    up or down on its own, whatever the kind of kernel, and a penalty does not narrow them.

    Args:
        bootstrap: the number of refits, to use percentile intervals in their place. 200 is usual.
        resample: "populations" or "respondents". By default populations, if there are at least eight
            or the data is a panel.
        executor: runs the refits.
    """
    found, doubts = find_intervals(result, bootstrap, resample, Jobs(executor))
    for text in doubts:
        warnings.warn(text, FitWarning, stacklevel=2)
    return found


def find_intervals(
    result: FitResult, bootstrap: int, resample: str | None, jobs: Jobs
) -> tuple[Intervals, list[str]]:
    """The intervals, and reasons to distrust them."""
    local, *_ = accounts = views(result)
    bins, scales, names = len(local.edges) - 1, local.objective.scales, _single_numbers(result, local)
    columns = local.bin_columns[:bins] + list(names.values())
    # The bins stand in for a network's weights when its terms get their limits.
    free = local.bin_columns if has_free_weights(result.kernel) else local.parameter_columns
    each = [
        np.hstack([view.limits(columns[:bins], local.bin_columns), view.limits(columns[bins:], free)])
        for view in accounts
    ]
    values, lower, upper = (local.point * local.scale)[columns], np.min(each, (0, 1)), np.max(each, (0, 1))

    seen = spanned(result.data, local.edges).numpy()
    # The longer arm, because an interval that zero cuts short is no more precise for that.
    margin = np.maximum(upper - values, values - lower)[:bins]
    # Determined: known to within the kernel's own height, or to within one meeting over the whole series.
    height = max(float(lower[:bins][seen].max(initial=0)), 1 / scales.horizon)
    # Far from the fit the linearisation says nothing, since a fast rate's effect levels off.
    unbounded = ~seen | (margin > 20 * height) | (upper[:bins] >= scales.ceiling)

    method, doubts = "profile", []
    if bootstrap or resample:
        unit = resampling_unit(result.data, bootstrap, resample)
        (low, high), failed = bootstrap_limits(result, local.edges, columns[bins:], bootstrap, unit, jobs)
        method, lower, upper = f"bootstrap of {unit}", np.minimum(low, values), np.maximum(high, values)
        if failed > 0.025 * bootstrap:  # fewer cannot move a limit far
            doubts = [
                f"{failed} of {bootstrap} bootstrap refits did not converge, so the intervals are rough."
            ]
    quadratic, scatter = local.model(local.bin_columns)
    found = Intervals(
        method=method,
        edges=local.edges,
        values=values[:bins].tolist(),
        lower=np.where(seen, lower[:bins], 0.0).tolist(),
        upper=np.where(unbounded, math.inf, upper[:bins]).tolist(),
        determined=(~unbounded & (margin <= height)).tolist(),
        parameters={
            name: {"value": float(values[place]), "lower": float(lower[place]), "upper": float(upper[place])}
            for place, name in enumerate(names, bins)
        },
        scatter=scatter.ratio if local.sized else None,
        p_value=quadratic.p_value(range(bins), float(np.median(scatter.factor[:bins])), scatter.degrees),
    )
    return found, doubts


def _single_numbers(result: FitResult, local: Local) -> dict[str, int]:
    """The column of each parameter that is one number: "bound" or "rate" for the kernel, "resets" and so on."""
    names, column = {}, 0
    for group in local.groups:
        owner, parameter = group["owner"], group["params"][0]
        if isinstance(owner, Term):
            names[type(owner).__name__.lower()] = column
        elif parameter.ndim == 0 and not has_free_weights(result.kernel):
            names[group["name"]] = column
        column += parameter.numel()
    return names
