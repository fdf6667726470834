"""Intervals from refitting to resampled data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

from .._messages import InputError
from ..data.observations import Observations
from ..dynamics.solver import ForwardSolver
from ..optim.vectors import flatten
from .densities import answer_shares, completed
from .jobs import Jobs
from .model import trainable
from .result import FitResult
from .scatter import MANY_GROUPS
from .search import Search, Settings


def resampling_unit(data: Observations, draws: int, resample: str | None) -> str:
    """What to resample. Raises if the data does not allow it."""
    if draws < 20:
        raise InputError(f"bootstrap needs at least 20 draws to place a 95% interval, not {draws}.")
    count = len(data._changing)
    resample = resample or ("populations" if count >= MANY_GROUPS or data.panel else "respondents")
    if resample not in ("populations", "respondents"):
        raise InputError(f"resample must be populations or respondents, not {resample!r}.")
    if data.panel and (resample == "respondents" or count < 4):
        raise InputError(
            "The same people answer every wave, and shares do not keep who gave which answer, so a bootstrap has "
            "to resample four or more populations. If the waves are fresh samples, give --no-panel (panel=False)."
        )
    if resample == "populations" and count < 4:
        raise InputError(
            f"Resampling populations needs at least four, and there are {count}. Resample respondents."
        )
    if resample == "respondents" and data.sizes is None:
        raise InputError(
            "Resampling respondents needs the size of each wave. Give sizes, or resample populations."
        )
    return resample


def bootstrap_limits(
    result: FitResult, edges: list[float], columns: list[int], draws: int, unit: str, jobs: Jobs
) -> tuple[np.ndarray, int]:
    """95% limits of the bins and then of the parameters in `columns`; and how many refits failed."""
    settings = result.settings.refitting(starts=1)
    refit = partial(_refit, result.solver, result.data, settings, edges, unit)
    fits = list(jobs.map(f"bootstrap of {unit}", [partial(refit, draw) for draw in range(draws)]))
    table = np.array([fit["averages"] + [fit["vector"][column] for column in columns] for fit in fits])
    tail, count = 0.025, len(result.data.populations)
    if unit == "populations":  # resampling a few understates their spread, so look further into the tails
        tail = stats.norm.cdf(stats.t.ppf(tail, count - 1) * (count / (count - 1)) ** 0.5)
    limits = np.quantile(table, [tail, 1 - tail], axis=0, method="weibull")
    return limits, sum(not fit["converged"] for fit in fits)


def _refit(
    solver: ForwardSolver, data: Observations, settings: Settings, edges: list[float], unit: str, draw: int
) -> dict[str, Any]:
    search = Search(solver, _resampled(data, unit, np.random.default_rng([settings.seed, 1, draw])), settings)
    converged, fitted = search.run()["converged"], search.objective.solver
    vector = flatten(trainable(fitted)).tolist()
    return {"averages": fitted.kernel.averages(edges).tolist(), "vector": vector, "converged": converged}


def _resampled(data: Observations, unit: str, rng: np.random.Generator) -> Observations:
    if unit == "populations" or data.sizes is None:
        return data.keep_populations(rng.choice(data._changing, len(data._changing)).tolist())
    sizes = data.sizes.nan_to_num(1.0).round().clamp(min=1).long().numpy()
    counts = rng.multinomial(sizes, answer_shares(completed(data)[0].nan_to_num(0.0)).numpy())
    shares = torch.from_numpy(counts.cumsum(-1)[..., :-1] / sizes[..., None])
    return replace(data, shares=shares.where(data.shares.isfinite(), torch.nan))
