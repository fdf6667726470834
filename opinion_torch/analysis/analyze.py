"""A fit with everything that says how far to trust it."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import torch

from .._devices import with_plain_torch_state
from ..data.observations import Observations
from ..dynamics.terms import Term
from ..grid import Grid
from ..inference.diagnostics.doubts import grid_doubts
from ..inference.diagnostics.validation import CrossValidation
from ..inference.likelihoods import choose_likelihood
from ..inference.records import FitWarning
from ..inference.robust import LEVEL
from ..inference.search.methods import OptimizerLike
from ..inference.search.progress import GRID, INTERVALS, Callback, announce
from ..inference.uncertainty.bootstrap import resampling_unit
from ..inference.uncertainty.intervals import find_intervals
from ..kernels.base import Kernel
from ..wording.warnings import warnings_for
from .checks import judged
from .fit import fitted
from .result import FitResult, Interrupted


@with_plain_torch_state
def analyze(
    data: Observations,
    kernel: Kernel | str = "bins",
    *,
    bootstrap: int = 0,
    resample: str | None = None,
    terms: Sequence[Term | str] = (),
    response_noise: float | str | None = None,
    compromise: float | str | None = None,
    pace: str | None = None,
    links: bool | None = None,
    optimizer: OptimizerLike = "gauss-newton",
    starts: int | None = None,
    max_iterations: int | None = None,
    penalty: str | None = None,
    strength: float | None = None,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
    grid: Grid | None = None,
    device: str | torch.device | None = None,
    **solver_options: Any,
) -> FitResult:
    """`fit`, then `intervals`, `validate`, `check_model` and a refit on a finer grid, all in one result.

    Args:
        bootstrap, resample: as for `intervals`.
        kernel, terms, response_noise, compromise, pace, links, grid, solver_options: the model, as for `fit`.
        penalty, strength, optimizer, starts, max_iterations, seed: the search, as for `fit`.
        callbacks, executor, checkpoint, device: as for `fit`. The executor and the checkpoint serve the checks too.

    Returns:
        A `FitResult` with `intervals`, `validation` and `check` filled in. Print it for the verdict.

    Example:
        >>> import opinion_torch as ot
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 10], [0.3]), ot.Grid(0, 10, 20))
        >>> f0 = [solver.grid.uniform(0, 6), solver.grid.uniform(3, 10)]
        >>> data = ot.simulate_survey(solver, f0, range(3), range(1, 10), size=5000)
        >>> result = ot.analyze(data, ot.PiecewiseConstantKernel([0, 10]), grid=solver.grid)
        >>> result.check.interaction, result.validation.ratio_to_no_change < 1
        (True, True)
    """
    options = {name: value for name, value in locals().items() if name not in ("bootstrap", "resample")}
    if bootstrap or resample:
        resampling_unit(*choose_likelihood(data, links), bootstrap, resample, LEVEL)
    result, jobs = fitted(**options)
    try:
        announce(INTERVALS)
        result.intervals, doubts = find_intervals(result, bootstrap, resample, jobs)
        announce(GRID)
        result.warnings += warnings_for([*doubts, *grid_doubts(result, result.intervals)])
        folds = CrossValidation(result, jobs)
        result.validation = folds.summary(result)
        result.warnings += warnings_for([] if result.validation.converged else [("unconverged fold", {})])
        result.check = judged(result, result.intervals, folds, jobs)
    except KeyboardInterrupt:
        result.warnings += warnings_for([("interrupted", {})])
        raise Interrupted(result) from None
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result
