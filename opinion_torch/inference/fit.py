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
from torch import Tensor

from .. import __version__
from .._messages import InputError, option
from ..data.observations import Observations
from ..dynamics.compromise import as_compromise
from ..dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ..dynamics.terms import Diffusion, Drift, LinearTerm, Term
from ..grid import Grid
from ..kernels.base import Kernel
from .clock import Clock
from .diagnostics.folds import with_best_strength
from .diagnostics.warnings import fit_warnings
from .likelihoods import Likelihood, choose_likelihood
from .likelihoods.runs import Runs, from_start, initial_densities, training_runs
from .model import Model, finer, has_network, named_kernel, named_terms, trainable
from .records import FitWarning
from .result import FitResult, Interrupted
from .scales import Scales
from .search.checkpoint import Checkpoint, identity
from .search.jobs import Jobs
from .search.loss import PENALTIES
from .search.methods import METHODS, Method, OptimizerLike, as_method
from .search.problem import Problem, Settings
from .search.progress import Callback, Monitor
from .search.scans import scanned
from .search.starts import Search

FIRST_COMPROMISE = 0.3  # as in most experiments, and away from ½, where shares have no derivative in it


def fit(
    data: Observations,
    kernel: Kernel | str = "bins",
    *,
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
    **solver_options: Any,
) -> FitResult:
    """Fit a copy of the kernel to the data, in float64, and return the best iterate of the best start.

    It minimises the paper's loss, or, for fresh samples of known size, errors weighed by their sampling noise.
    It issues a `FitWarning` for each reason to distrust the result. Ctrl-C raises `Interrupted`.

    Args:
        kernel: a `Kernel`, whose values are the first start, or "bins", "bound", "power" or "neural".
        terms: `Resets`, `Diffusion`, `Drift` or `Anchor` to fit beside it, or their names in lower case;
            or a `Term` of your own.
        response_noise: the SD of the error in each answer, or "fit". By default it is fitted for samples of known
            size with five answers or more, and is 0 where the initial density is given. Elsewhere it is
            taken as 0, and the intervals allow for a usual amount.
        compromise: the fraction μ of the gap that each of two who meet moves, or "fit". By default it is fitted where
            people are followed, and else ½.
        pace: "steady", or "free" to give each step between waves after the first a speed of its own.
            By default it is free where people are followed over up to six waves.
        links: whether to follow each person. By default yes, if the data says who is who and no term is your own.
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

    Returns:
        A `FitResult`, with the fitted `kernel` and `terms`. Check `converged` and `warnings`, or print it.

    Example:
        >>> import opinion_torch as ot
        >>> grid, times, thresholds = ot.Grid(-1, 1, 20), [1, 2], [-0.5, -0.2]
        >>> density = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1, 2], [0.8, 0.1]), grid)(grid.uniform(), times)
        >>> shares = grid.cdf(density, thresholds)
        >>> data = ot.Observations.from_shares(shares, times, thresholds, initial=grid.uniform(), grid=grid)
        >>> result = ot.fit(data, ot.PiecewiseConstantKernel([0, 1, 2]))
        >>> result.converged, [round(rate, 6) for rate in result.kernel.values.tolist()]
        (True, [0.8, 0.1])
    """
    if not isinstance(data, Observations):
        raise TypeError("data must be Observations. Make them with read_table or Observations.from_shares.")
    if unknown := sorted(solver_options.keys() - SOLVER_OPTIONS):
        raise TypeError(
            f"fit has no option {unknown[0]!r}. Cells go in grid=, and an optimizer's settings in optimizer=."
        )
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    _check(starts, max_iterations, penalty, strength, seed)
    made = named_terms(terms, data)

    def pose(links: bool | None, noise: float | str | None) -> tuple[Problem, Method | None]:
        settled, likelihood = choose_likelihood(data, links)
        asked = {"compromise": compromise, "pace": pace}
        chosen = likelihood.defaults(settled) | {
            name: value for name, value in asked.items() if value is not None
        }
        options = solver_options | {"compromise": _compromise(chosen["compromise"])}
        solver = _solver(settled, likelihood, kernel, made, seed, grid, options)
        model = Model(solver, None, Clock.named(chosen["pace"], settled), likelihood.revision(settled))
        model.response = likelihood.response(model, settled, noise)
        name, method = as_method(optimizer, trainable(solver))
        default = name == "gauss-newton"
        settings = Settings(
            optimizer=name,
            starts=int(starts) if starts else None if default and not has_network(solver) else 1,
            max_iterations=int(max_iterations or (200 if default else 1000)),
            seed=int(seed),
            penalty=penalty,
            strength=float(strength or 0.0),
            strength_chosen=penalty is not None and strength is None,
        )
        template = model.copy().to(solver.kernel._tensor(0.0).device, torch.float64)
        return Problem(template, settled, likelihood, settings), None if default else method

    def inputs(problem: Problem, method: Method | None) -> list[object]:
        return (
            identity(problem, None if problem.settings.optimizer in METHODS else method) if checkpoint else []
        )

    own_terms = not all(isinstance(term, LinearTerm) for term in made)
    problem, method = pose(False if own_terms and links is None else links, response_noise)
    data = problem.data
    from_start(problem.template, data)  # refuses a first wave that is no use before any file is made
    # A fit that was begun on shares without response noise goes on as that.
    if (
        checkpoint
        and not (links or response_noise)
        and Checkpoint.belongs_to(checkpoint, *inputs(*pose(False, 0)))
    ):
        problem, method = pose(False, 0)
    jobs, solver = Jobs(executor, Checkpoint(checkpoint, *inputs(problem, method))), problem.template.solver
    described = {
        "kernel": type(solver.kernel).__name__,
        "terms": ", ".join(type(term).__name__ for term in solver.terms),
        "span": Scales.of(data).span,
        "cells": solver.grid.cells,
        **asdict(problem.settings),
    }
    monitor = Monitor(problem.template, callbacks, described)

    with ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractContextManager):
                stack.enter_context(callback)
        try:
            problem = with_best_strength(problem, jobs)
            described["strength"] = problem.settings.strength
            search = Search(problem, method, jobs, monitor)
            found, profiles = scanned(search, search.run())
            jobs.checkpoint.write()
            result = _result(
                problem, found.objective.runs, monitor, found.last["converged"], found.last["reason"]
            )
            result._profiles = profiles
            result.warnings += problem.likelihood.warnings(found.objective, data) + fit_warnings(found, data)
        except KeyboardInterrupt:
            runs = from_start(problem.template.copy(monitor.best), data)
            raise Interrupted(_result(problem, runs, monitor, False, "it was interrupted")) from None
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


def _compromise(asked: object) -> float | Tensor:
    if asked == "fit":
        return torch.nn.Parameter(torch.tensor(FIRST_COMPROMISE, dtype=torch.float64))
    if isinstance(asked, str | bool):
        raise InputError(f"{option.compromise} must be a number above 0 and up to 1, or fit, not {asked!r}.")
    return float(as_compromise(asked))


def _solver(
    data: Observations,
    likelihood: Likelihood,
    kernel: Kernel | str,
    terms: list[Term],
    seed: int,
    grid: Grid | None,
    options: dict[str, Any],
) -> ForwardSolver:
    if grid is None:
        grid, kinds = likelihood.grid(data), {type(term) for term in terms}
        # Drift blurs by half a cell. Unless diffusion takes that up, the kernel would rise to undo it.
        grid = finer(grid) if data.grid is None and Drift in kinds and Diffusion not in kinds else grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"grid must span the scale of the data, {data.scale}.")
    if data.grid is None:  # steps in the data's own unit make the fit the same in any unit
        options = {"max_step": Scales.of(data).gap, **options}
    kernel = named_kernel(kernel, data, seed) if isinstance(kernel, str) else kernel
    solver = ForwardSolver(kernel, grid, terms=terms, **options)
    solver._refuse_if_too_large(1000, 1, " A fit solves many times over, and counts as 1,000 steps at least.")
    return solver


def _result(problem: Problem, runs: Runs, monitor: Monitor, converged: bool, reason: str) -> FitResult:
    solver, data = runs.model.solver, problem.data
    runs.model.zero_grad()
    with torch.no_grad():
        loss = float(training_runs(runs.model, data).plain_loss())
    return FitResult(
        solver=solver,
        data=data,
        initial=initial_densities(runs, data),
        loss=loss,
        converged=converged,
        reason=reason,
        losses=monitor.losses,
        warnings=[] if converged else [f"The fit did not converge: {reason}."],
        settings=problem.settings,
        likelihood=problem.likelihood,
        provenance={
            "opinion_torch": __version__,
            "torch": str(torch.__version__),
            "python": platform.python_version(),
        },
        _response=runs.model.response,
        _clock=runs.model.clock,
        _revision=runs.model.revision,
        _given=problem.template.vector(),
    )
