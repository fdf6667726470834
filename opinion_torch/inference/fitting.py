"""One call from observations to a fitted kernel."""

import math
import os
import platform
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from numbers import Integral
from typing import Any

import torch

from .. import __version__
from .._messages import InputError
from ..data.observations import Observations
from ..dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ..dynamics.terms import Diffusion, Drift, Term
from ..grid import Grid
from ..kernels.base import Kernel
from ..optim.vectors import flatten
from .cases import from_start, resets_to_average
from .cautions import FitWarning, cautions
from .checkpoint import Checkpoint
from .descent import put
from .folds import with_best_strength
from .identity import identity
from .jobs import Jobs
from .losses import PENALTIES, share_loss
from .methods import METHODS, OptimizerLike, as_method
from .model import finer, has_free_weights, named_kernel, named_terms, trainable, variant
from .panel import with_sampling_settled
from .progress import Callback, Monitor
from .result import FitResult, Interrupted
from .scales import Scales, default_grid
from .search import Search, Settings


def fit(
    data: Observations,
    kernel: Kernel | str = "bins",
    *,
    terms: Sequence[Term | str] = (),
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
    **solver_options: Any,
) -> FitResult:
    """Fit a copy of the kernel to the data, in float64, and return the best iterate of the best start.

    It minimises the paper's loss, or, for fresh samples of known size, errors weighed by their sampling noise.
    It issues a `FitWarning` for each reason to distrust the result. Ctrl-C raises `Interrupted`.

    Args:
        kernel: a `Kernel`, whose values are the first start, or "bins", "bound", "power" or "neural".
        terms: `Resets`, `Diffusion` or `Drift` to fit beside it, or their names in lower case.
        optimizer: "gauss-newton", "algorithm1", "spectral" or "adam"; or a torch optimizer, its class, or a
            function from a list of parameters to one.
        starts: how many. By default Gauss–Newton goes on until several agree, and all else makes one.
        max_iterations: steps for each start: by default 200 for Gauss–Newton, else 1,000.
        penalty: "smooth" or "tv", on the squared or absolute jumps between bins.
        strength: of the penalty, relative to the loss of "no change". By default cross-validation chooses.
        seed: for the random starts.
        callbacks: each is called with a `Progress` after every step. A context manager is entered and left too.
        executor: runs starts and folds as independent jobs. A Dask client will do.
        checkpoint: a file that keeps the work done. If it exists, the fit goes on from it.
        grid: by default that of the data, or else one that suits the thresholds.
        solver_options: `backend`, `max_step`, `max_steps` and `max_work`, for the `ForwardSolver`.
    """
    if not isinstance(data, Observations):
        raise TypeError("data must be Observations. Make them with read_table or Observations.from_shares.")
    if unknown := sorted(solver_options.keys() - SOLVER_OPTIONS):
        raise TypeError(
            f"fit has no option {unknown[0]!r}. Cells go in grid=, and an optimizer's settings in optimizer=."
        )
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    _check(starts, max_iterations, penalty, strength, seed)
    data = with_sampling_settled(data)
    given = _solver(data, kernel, terms, seed, grid, solver_options)
    name, method = as_method(optimizer, trainable(given))
    template, default = variant(given).double(), name == "gauss-newton"
    settings = Settings(
        optimizer=name,
        starts=int(starts) if starts else None if default and not has_free_weights(template.kernel) else 1,
        max_iterations=int(max_iterations or (200 if default else 1000)),
        seed=int(seed),
        penalty=penalty,
        strength=float(strength or 0.0),
        strength_chosen=penalty is not None and strength is None,
    )
    described = {
        "kernel": type(template.kernel).__name__,
        "terms": ", ".join(type(term).__name__ for term in template.terms),
        "span": Scales.of(data).span,
        "cells": template.grid.cells,
        **asdict(settings),
    }
    from_start(data)  # refuses a first wave that is no use before any file is made
    inputs = identity(data, template, settings, None if name in METHODS else method) if checkpoint else []
    jobs = Jobs(executor, Checkpoint(checkpoint, *inputs))
    monitor = Monitor(template, callbacks, described)

    with ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractContextManager):
                stack.enter_context(callback)
        try:
            if settings.strength_chosen:
                settings = with_best_strength(template, data, settings, jobs)
                described["strength"] = settings.strength
            search = Search(template, data, settings, None if default else method, jobs, monitor)
            last = search.run()
            jobs.checkpoint.write()
            result = _result(search, monitor, last["converged"], last["reason"])
            result.warnings += cautions(search)
        except KeyboardInterrupt:
            search = Search(template, data, settings)
            put(trainable(search.objective.solver), monitor.best or flatten(trainable(template)).tolist())
            raise Interrupted(_result(search, monitor, False, "it was interrupted")) from None
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _check(
    starts: int | None, max_iterations: int | None, penalty: str | None, strength: float | None, seed: int
) -> None:
    for name, value, least in (
        ("starts", starts, 1),
        ("max_iterations", max_iterations, 1),
        ("seed", seed, 0),
    ):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if penalty not in (None, *PENALTIES):
        raise InputError(f"penalty must be one of {', '.join(PENALTIES)}, not {penalty!r}.")
    if strength is not None and (penalty is None or not 0 <= strength < math.inf):
        raise InputError("strength must be a number of at least 0, and needs a penalty to go with it.")


def _solver(
    data: Observations,
    kernel: Kernel | str,
    terms: Sequence[Term | str],
    seed: int,
    grid: Grid | None,
    options: dict[str, Any],
) -> ForwardSolver:
    made = named_terms(terms)
    if grid is None:
        grid, kinds = default_grid(data), {type(term) for term in made}
        # Drift blurs by half a cell. Unless diffusion takes that up, the kernel would rise to undo it.
        grid = finer(grid) if data.grid is None and Drift in kinds and Diffusion not in kinds else grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"grid must span the scale of the data, {data.scale}.")
    if data.grid is None:  # steps in the data's own unit make the fit the same in any unit
        options = {"max_step": Scales.of(data).gap, **options}
    kernel = named_kernel(kernel, data, seed) if isinstance(kernel, str) else kernel
    solver = ForwardSolver(kernel, grid, terms=made, **options)
    solver._refuse_if_too_large(1000, 1, " A fit solves many times over, and counts as 1,000 steps at least.")
    return solver


def _result(search: Search, monitor: Monitor, converged: bool, reason: str) -> FitResult:
    solver, data = search.objective.solver, search.data
    solver.zero_grad()
    with torch.no_grad():
        loss = float(share_loss(solver, data))
    return FitResult(
        solver=solver,
        data=data,
        initial=from_start(data).density(solver.grid) if resets_to_average(solver) else search.objective.f0,
        loss=loss,
        converged=converged,
        reason=reason,
        losses=monitor.losses,
        warnings=[] if converged else [f"The fit did not converge: {reason}."],
        settings=search.settings,
        provenance={
            "opinion_torch": __version__,
            "torch": str(torch.__version__),
            "python": platform.python_version(),
        },
        _given=flatten(trainable(search.template)).tolist(),
    )
