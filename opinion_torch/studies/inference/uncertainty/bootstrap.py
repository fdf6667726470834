"""Intervals from refitting to resampled data."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ...._support.messages import InputError, option
from ....training.coupling import refuse_coupling
from ....training.data.observations import Observations
from ..likelihoods.base import Likelihood
from ..records import Fitted
from ..search.jobs import Jobs
from ..search.progress import INTERVALS, counted
from ..search.starts import Search


def resampling_unit(
    data: Observations, likelihood: Likelihood, draws: int, asked: str | None, level: float
) -> str:
    """The unit to resample. Raises if the options or the data do not allow it."""
    if draws < (fewest := max(20, math.ceil(1 / (1 - level) - 1e-9))):
        raise InputError(f"{option.bootstrap} needs at least {fewest} draws for this level, not {draws}.")
    if asked not in (None, "populations", "respondents"):
        raise InputError(f"{option.resample} must be populations or respondents, not {asked!r}.")
    return likelihood.resampling_unit(data, asked)


def bootstrap_limits(
    result: Fitted, edges: list[float], columns: list[int], draws: int, unit: str, level: float, jobs: Jobs
) -> tuple[np.ndarray, int]:
    """The limits of the bins, of the parameters in `columns` and of the pull; and how many refits failed."""
    if unit == "populations":
        refuse_coupling(result.solver, result.data, "resampling them")
    calls = [partial(_refit, result, edges, unit, draw) for draw in range(draws)]
    fits = list(counted(INTERVALS, jobs.map(f"resampled {unit}", calls), draws))
    table = np.array([[*fit["averages"], *np.take(fit["vector"], columns), fit["pull"]] for fit in fits])
    tail, count = (1 - level) / 2, len(result.data.populations)
    if unit == "populations":  # resampling a few understates their spread, so look further into the tails
        tail = stats.norm.cdf(stats.t.ppf(tail, count - 1) * (count / (count - 1)) ** 0.5)
    limits = np.quantile(table, [tail, 1 - tail], axis=0, method="weibull")
    return limits, sum(not fit["converged"] for fit in fits)


def _refit(result: Fitted, edges: list[float], unit: str, draw: int) -> dict[str, Any]:
    rng = np.random.default_rng([result.settings.seed, 1, draw])
    data = result.likelihood.resampled(result.data, unit, rng)
    # Penalised refits would share the fit's bias, and their spread would not show it.
    settings = replace(result.settings, strength=0.0)
    problem = result._problem.refit(starts=1, template=result._model, data=data, settings=settings)
    found = Search(problem).run()
    return {
        "averages": found.model.solver.kernel.averages(edges).tolist(),
        "vector": found.model.vector(),
        # The pull is defined by the pairs of the data in hand, so only the model is that of the draw.
        "pull": replace(result, solver=found.model.solver).pull,
        "converged": found.last["converged"],
    }
