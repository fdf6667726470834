"""A fit with everything that says how far to trust it."""

import warnings
from typing import Any

from ..._support.devices import with_plain_torch_state
from ...kernels.base import Kernel
from ...training.coupling import refuse_coupling
from ...training.data.observations import Observations
from ..fitting.building import build_problem
from ..fitting.options import Options, shows_options
from ..inference.diagnostics.doubts import grid_doubts
from ..inference.diagnostics.validation import CrossValidation
from ..inference.likelihoods import choose_likelihood
from ..inference.records import FitWarning
from ..inference.robust import LEVEL
from ..inference.search.jobs import Jobs
from ..inference.search.progress import GRID, INTERVALS, announce
from ..inference.uncertainty.bootstrap import resampling_unit
from ..inference.uncertainty.intervals import find_intervals
from ..storage.checkpoints import Work, with_checkpoint
from ..wording.warnings import warnings_for
from .checks import judged
from .fit import search
from .result import FitResult, Interrupted


@with_plain_torch_state
@shows_options
def analyze(
    data: Observations,
    kernel: Kernel | str = "bins",
    *,
    bootstrap: int = 0,
    resample: str | None = None,
    **keywords: Any,
) -> FitResult:
    """`fit`, then `intervals`, `validate`, `check_model` and a refit on a finer grid, all in one result.

    Args:
        bootstrap, resample: as for `intervals`.
        kernel, keywords: every option of `fit`. The executor and the checkpoint serve the checks too.

    Returns:
        A `FitResult` with `intervals`, `validation` and `check` filled in. Print it for the verdict.

    Examples:
        >>> import opinion_torch as ot
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 10], [0.3]), ot.Grid(0, 10, 20))
        >>> f0 = [solver.grid.uniform(0, 6), solver.grid.uniform(3, 10)]
        >>> data = ot.simulate_survey(solver, f0, range(3), range(1, 10), size=5000)
        >>> result = ot.analyze(data, ot.PiecewiseConstantKernel([0, 10]), grid=solver.grid)
        >>> result.check.interaction, result.validation.ratio_to_no_change < 1
        (True, True)
    """
    options = Options.of(data, kernel, keywords)
    if bootstrap or resample:
        resampling_unit(*choose_likelihood(data, options.links), bootstrap, resample, LEVEL)
    problem, method = build_problem(options.without_loners())
    refuse_coupling(problem.template.solver, problem.data, "holding data out")
    work = with_checkpoint(Work(problem, method), options)
    result, jobs = search(work, options), Jobs(options.executor, work.checkpoint)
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
