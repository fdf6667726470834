"""A fit with everything that says how far to trust it."""

import warnings
from typing import Any

import numpy as np

from ..data.observations import Observations
from ..kernels.base import Kernel
from .bootstrap import resampling_unit
from .cautions import FitWarning
from .checking import judge
from .checkpoint import Checkpoint
from .findings import Intervals
from .fitting import fit
from .folds import split
from .jobs import Jobs
from .model import finer, variant
from .panel import with_sampling_settled
from .result import FitResult, Interrupted
from .scales import Scales
from .search import Search
from .uncertainty import find_intervals
from .validation import cross_validate


def analyze(
    data: Observations,
    kernel: Kernel | str = "bins",
    *,
    bootstrap: int = 0,
    resample: str | None = None,
    **options: Any,
) -> FitResult:
    """`fit`, then `intervals`, `validate`, `check_model` and a refit on a finer grid, all in one result.

    `bootstrap` and `resample` go to `intervals`, and all other options to `fit`.
    """
    if bootstrap or resample:
        resampling_unit(with_sampling_settled(data), bootstrap, resample)
    result = fit(data, kernel, **options)
    # The fit has just checked that the checkpoint is its own.
    jobs = Jobs(options.get("executor"), Checkpoint(options.get("checkpoint")))
    known = len(result.warnings)
    try:
        result.intervals, doubts = find_intervals(result, bootstrap, resample, jobs)
        result.warnings += doubts + _grid_warning(result, result.intervals)
        settings = result.settings.refitting(starts=2)
        result.validation = cross_validate(result._template(), *split(data), settings, jobs, "fold")
        if not result.validation.converged:
            result.warnings.append(
                "A refit for the held-out error did not converge, so that error may be too high."
            )
        result.check = judge(result, result.intervals, result.validation, jobs)
    except KeyboardInterrupt:
        result.warnings.append("The checks of the fit were interrupted.")
        raise Interrupted(result) from None
    for text in result.warnings[known:]:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _grid_warning(result: FitResult, sure: Intervals) -> list[str]:
    grid = finer(result.solver.grid)
    solver = variant(result.solver, grid=grid, max_work=16 * result.solver.max_work)
    search = Search(solver, result.data, result.settings.refitting(starts=1))
    search.run()
    shift = np.abs(search.objective.solver.kernel.averages(sure.edges).detach().cpu().numpy() - sure.values)
    height = max(np.max(sure.values, where=sure.determined, initial=0), 0.1 / Scales.of(result.data).horizon)
    moved = (
        np.array(sure.determined)
        & (shift > 0.05 * height)
        & (shift > np.subtract(sure.upper, sure.lower) / 4)
    )
    if not moved.any():
        return []
    return [
        f"On {grid.cells} cells the kernel moves by up to {shift[moved].max() / height:.0%} of its height, so the "
        "grid is too coarse. Fit with more cells (--cells, or grid= in Python)."
    ]
