"""Does the model predict held-out data better than doing nothing?"""

from concurrent.futures import Executor
from functools import partial

from .._messages import InputError
from ..dynamics.solver import ForwardSolver
from .findings import Validation
from .folds import Fold, fold_after, held_out_errors, split
from .jobs import Jobs
from .result import FitResult
from .search import Settings


def validate(
    result: FitResult, *, after: float | None = None, executor: Executor | None = None
) -> Validation:
    """Refit without part of the data, and compare the error on it with "no change" and "past average".

    With six waves or more, or fewer than four populations, each late wave is predicted from the waves
    before it. Otherwise populations are left out and predicted from their first wave.

    Args:
        after: fit once, to the waves up to this time, and predict each later wave from those before it.
        executor: runs the refits.
    """
    data = result.data
    if after is None:
        scheme, folds = split(data)
    else:
        later = data.times[data.times > after]
        if not (later.numel() and ((data.times <= after) & (data.times > data.start[:, None])).any()):
            raise InputError(f"after={after:g} must leave two waves to fit and a later one to predict.")
        scheme, folds = "later waves", [fold_after(data, float(later.min()), float(later.max()))]
    return cross_validate(
        result._template(), scheme, folds, result.settings.refitting(2), Jobs(executor), "fold"
    )


def cross_validate(
    template: ForwardSolver, scheme: str, folds: list[Fold], settings: Settings, jobs: Jobs, name: str
) -> Validation:
    errors = list(jobs.map(name, [partial(held_out_errors, template, fold, settings) for fold in folds]))
    model, count = sum(job["model"] for job in errors), sum(job["count"] for job in errors)

    def over(baseline: float) -> float | None:
        return model / baseline if baseline > 1e-24 * count else None

    return Validation(
        scheme=scheme,
        error=over(count),
        ratio_to_no_change=over(sum(job["no_change"] for job in errors)),
        ratio_to_past_average=over(sum(job["past_average"] for job in errors)),
        shares=count,
        converged=all(job["converged"] for job in errors),
    )
