"""Each part of an analysis on its own: what was observed, the intervals, the held-out error and the verdict."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor

from ..._support.devices import with_plain_torch_state
from ..._support.messages import InputError
from ...kernels.piecewise import PiecewiseConstantKernel
from ...training.data.observations import Observations, check_observations
from ..inference.diagnostics.evidence import gather
from ..inference.diagnostics.validation import CrossValidation
from ..inference.likelihoods import without_loners
from ..inference.observed.measures import Observed, measure
from ..inference.records import Fitted, FitWarning, Intervals, ModelCheck, Validation
from ..inference.scales import default_edges
from ..inference.search.jobs import Jobs
from ..inference.uncertainty.intervals import find_intervals
from ..wording.findings import findings, verdict
from ..wording.warnings import warnings_for


@with_plain_torch_state
def observe(data: Observations, edges: Sequence[float] | None = None) -> Observed:
    """What people did, by averages and least squares. It needs no model, and takes a moment.

    Args:
        edges: the bins of distance for the weights. By default they are those that `fit` would choose.

    Returns:
        What a fit has in `result.observed`, such as `spread_fall`, `gap_closed`, `weights` and `weight`.

    Examples:
        >>> import pandas as pd
        >>> import opinion_torch as ot
        >>> data = ot.read_table(pd.DataFrame({"before": [0, 4, 6, 10], "after": [3, 5, 5, 7]}), waves="before,after")
        >>> round(ot.observe(data).spread_fall["value"], 3)
        0.625
    """
    check_observations(data)
    data = without_loners(data)
    bins = default_edges(data) if edges is None else PiecewiseConstantKernel(edges).edges.tolist()
    return measure(data, bins)


@with_plain_torch_state
def intervals(
    result: Fitted,
    *,
    edges: Sequence[float] | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    resample: str | None = None,
    executor: Executor | None = None,
) -> Intervals:
    """Intervals for the kernel in bins of distance, and for single-number parameters.

    By default they are profile intervals under θ ≥ 0, from the fit's linearisation. Each bin may move
    up or down on its own, whatever the kind of kernel, and a penalty does not narrow them.

    Args:
        result: a `FitResult`.
        edges: the bins, which rise from 0. By default they are the kernel's own, or those that suit the data.
        level: the share of such intervals that should hold the true value.
        bootstrap: the number of refits, to use percentile intervals in their place. 200 is usual.
        resample: "populations" or "respondents". By default populations, if there are at least eight
            or the data is a panel.
        executor: runs the refits.

    Returns:
        `Intervals`, with `values`, `lower`, `upper` and `determined` for each bin. `result` is left as it is.

    Examples:
        >>> import opinion_torch as ot
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 10], [0.3]), ot.Grid(0, 10, 40))
        >>> data = ot.simulate_survey(solver, solver.grid.uniform(), range(4), range(1, 10), size=5000)
        >>> found = ot.intervals(ot.fit(data, ot.PiecewiseConstantKernel([0, 10])), level=0.99)
        >>> found.lower[0] < 0.3 < found.upper[0], found.determined
        (True, [True])
    """
    if not 0 < level < 1:
        raise InputError(f"level must be a fraction between 0 and 1, such as 0.95, not {level:g}.")
    asked = None if edges is None else PiecewiseConstantKernel(edges).edges.tolist()
    found, doubts = find_intervals(result, bootstrap, resample, Jobs(executor), float(level), asked)
    for text in warnings_for(doubts):
        warnings.warn(text, FitWarning, stacklevel=3)
    return found


@with_plain_torch_state
def validate(result: Fitted, *, after: float | None = None, executor: Executor | None = None) -> Validation:
    """Refit without part of the data, and compare the error on it with "no change" and "past average".

    With four populations or more, some are left out and predicted: from their first wave, or with six waves or
    more each wave from the one before. With fewer populations, or a long series of exact shares, each late wave is
    predicted from the waves before it. Where opinions were shown, people are left out.

    Args:
        after: fit once, to the waves up to this time, and predict each later wave from those before it.
        executor: runs the refits.

    Returns:
        A `Validation`. `result` is left as it is.
    """
    return CrossValidation(result, Jobs(executor), after).summary(result)


@with_plain_torch_state
def check_model(result: Fitted, *, suggest: bool = True, executor: Executor | None = None) -> ModelCheck:
    """Judge the fit in plain words. It uses `result.intervals` and `result.validation`, or computes them.

    Args:
        result: a `FitResult`.
        suggest: whether to try each further term. That takes most of the time, and never changes the verdict.
        executor: runs the refits.

    Returns:
        A `ModelCheck`. `result` is left as it is.
    """
    # A saved run keeps only the totals of its held-out errors, and comparing it with its rivals takes each error.
    folds = getattr(result.validation, "_details", None) or CrossValidation(result, Jobs(executor))
    return judged(result, result.intervals or intervals(result), folds, Jobs(executor), suggest)


def judged(
    result: Fitted, found: Intervals, folds: CrossValidation, jobs: Jobs, suggest: bool = True
) -> ModelCheck:
    """The check of the model, from its intervals and its folds."""
    evidence = gather(result, found, folds, jobs, suggest)
    return ModelCheck(
        verdict=verdict(evidence, result.likelihood.fitted_to),
        findings=findings(result, evidence, found, folds.summary(result)),
        interaction=evidence.interaction,
        fits=evidence.fits,
        mean_drifts=bool(evidence.moments.drift),
        variance_grows=bool(evidence.moments.growth),
        suggested_term=evidence.suggested_term,
        alternatives=evidence.alternatives,
        shape=evidence.shape.name,
    )
