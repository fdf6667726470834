"""Does the model predict held-out data better than doing nothing?"""

from concurrent.futures import Executor
from functools import partial

from ..._devices import with_plain_torch_state
from ..._messages import InputError
from ..records import Fitted, Validation
from ..search.jobs import Jobs
from ..search.problem import Problem
from ..search.progress import VALIDATION, counted
from .folds import Errors, Fold, fold_after, held_out_errors, split


@with_plain_torch_state
def validate(result: Fitted, *, after: float | None = None, executor: Executor | None = None) -> Validation:
    """Refit without part of the data, and compare the error on it with "no change" and "past average".

    With six waves or more, or fewer than four populations, each late wave is predicted from the waves
    before it. Otherwise populations are left out and predicted from their first wave.

    Args:
        after: fit once, to the waves up to this time, and predict each later wave from those before it.
        executor: runs the refits.

    Returns:
        A `Validation`. `result` is left as it is.
    """
    data, held_out = result.data, None
    if after is not None:
        later = data.times[data.times > after]
        if not (later.numel() and ((data.times <= after) & (data.times > data.start[:, None])).any()):
            raise InputError(f"after={after:g} must leave two waves to fit and a later one to predict.")
        held_out = "later waves", [fold_after(data, float(later.min()), float(later.max()))]
    return own_error(result, Jobs(executor), held_out)


def own_error(result: Fitted, jobs: Jobs, held_out: tuple[str, list[Fold]] | None = None) -> Validation:
    """On the scheme and folds in `held_out`, by default those that suit the data."""
    scheme, folds = held_out or split(result.data, result.likelihood.folds)
    calls = [partial(held_out_errors, result._problem.for_folds(), fold) for fold in folds]
    return _summed(scheme, list(counted(VALIDATION, jobs.map("validation fold", calls), len(calls))))


def rival_error(problem: Problem, jobs: Jobs, name: str, warm: bool = False) -> Validation:
    """On the same folds. If `warm`, the first fold's fit is where the others start."""
    scheme, folds = split(problem.data, problem.likelihood.folds)
    calls = [partial(held_out_errors, problem, fold) for fold in folds]
    errors = list(jobs.map(f"{name} fold", calls[:1])) if warm else []
    calls = [partial(call, near=errors[0].get("solver")) for call in calls[1:]] if errors else calls
    return _summed(scheme, [*errors, *jobs.map(f"{name} fold", calls, len(errors))])


def _summed(scheme: str, errors: list[Errors]) -> Validation:
    model, count = sum(job["model"] for job in errors), sum(job["count"] for job in errors)

    def over(baseline: float) -> float | None:
        return model / baseline if baseline > 1e-24 * count else None

    sums = [job["log_losses"] for job in errors if "log_losses" in job]
    weight = sum(part["weight"] for part in sums)
    names = ("model", "no_interaction", "averaging")
    return Validation(
        scheme=scheme,
        error=over(count),
        ratio_to_no_change=over(sum(job["no_change"] for job in errors)),
        ratio_to_past_average=over(sum(job["past_average"] for job in errors)),
        shares=count,
        converged=all(job["converged"] for job in errors),
        log_loss={name: sum(part[name] for part in sums) / weight for name in names} if weight else None,
    )
