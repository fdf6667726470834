"""One call from observations to a fitted kernel."""

import platform
import warnings
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from typing import Any

import torch

from ... import __version__
from ..._support.devices import with_plain_torch_state
from ...kernels.base import Kernel
from ...training.data.observations import Observations
from ...training.progress import optimizer_settings
from ..fitting.building import build_problem
from ..fitting.options import Options, shows_options
from ..inference.diagnostics.doubts import fit_doubts
from ..inference.diagnostics.validation import with_best_strength
from ..inference.likelihoods.base import Doubt, Objective
from ..inference.records import FitWarning
from ..inference.search.jobs import Jobs
from ..inference.search.parameters import parameter_groups
from ..inference.search.problem import Problem
from ..inference.search.profiles import profiled
from ..inference.search.progress import FITTING, Monitor, announce
from ..inference.search.starts import Search
from ..storage.checkpoints import Work, with_checkpoint
from ..wording.warnings import warnings_for
from .result import FitResult, Interrupted


@with_plain_torch_state
@shows_options
def fit(data: Observations, kernel: Kernel | str = "bins", **keywords: Any) -> FitResult:
    """Fit a copy of the kernel to the data, in float64, and return the best iterate of the best start.

    It minimises the paper's loss; or for fresh samples of known size, errors weighed by their sampling noise; or for
    people who are followed, the log loss of their answers; or where opinions were shown, the error of each move.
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
        penalty: "smooth" or "tv", on the squared or absolute jumps between bins. If none is named, a network gets
            the strongest "tv" whose loss stays within the errors of the data and of the grid.
        strength: of the penalty, relative to the loss of "no change". For a named penalty, cross-validation
            chooses it by default. 0 leaves even a network without a penalty.
        seed: for the random starts.
        callbacks: each is called with a `Progress` after every step. A context manager is entered and left too.
        executor: runs starts and folds as independent jobs. A Dask client will do.
        checkpoint: a file that keeps the work done. If it exists, the fit goes on from it.
        grid: by default that of the data, or else one that suits the thresholds.
        device: where the time steps are taken and the result lives, such as "cuda". By default that is the
            kernel's device, and the CPU for a kernel given by name.
        solver_options: `backend`, `max_step`, `max_steps` and `max_work`, for the `ForwardSolver`.

    Returns:
        A `FitResult`, with the fitted `kernel` and `terms`. Check `converged` and `warnings`, or print it.

    Examples:
        >>> import opinion_torch as ot
        >>> grid, times, thresholds = ot.Grid(-1, 1, 20), [1, 2], [-0.5, -0.2]
        >>> density = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1, 2], [0.8, 0.1]), grid)(grid.uniform(), times)
        >>> shares = grid.cdf(density, thresholds)
        >>> data = ot.Observations.from_shares(shares, times, thresholds, initial=grid.uniform(), grid=grid)
        >>> result = ot.fit(data, ot.PiecewiseConstantKernel([0, 1, 2]))
        >>> result.converged, [round(rate, 6) for rate in result.kernel.values.tolist()]
        (True, [0.8, 0.1])
    """
    options = Options.of(data, kernel, keywords)
    problem, method = build_problem(options.without_loners())
    work = with_checkpoint(Work(problem, method), options)
    result = search(work, options)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result


def search(work: Work, options: Options) -> FitResult:
    """Run the starts, and return the best of them with the reasons to distrust it."""
    problem, method, done, restarted = work
    callbacks = [options.callbacks] if callable(options.callbacks) else list(options.callbacks)
    announce(FITTING)
    data, solver, jobs = problem.data, problem.template.solver, Jobs(options.executor, done)
    described = {
        "kernel": type(solver.kernel).__name__,
        "terms": ", ".join(type(term).__name__ for term in solver.terms),
        "span": problem.scales.span,
        "cells": solver.grid.cells,
        **asdict(problem.settings),
    }
    if callbacks and method and (groups := parameter_groups(problem.template.copy(), problem.scales)):
        built = optimizer_settings(method(groups))  # A function that makes the optimizer may have no name.
        described = described | built if problem.settings.optimizer == "custom" else built | described
    monitor = Monitor(problem.template, callbacks, described)

    with ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractContextManager):
                stack.enter_context(callback)
        try:
            problem = with_best_strength(problem, jobs, FITTING)
            described["strength"] = problem.settings.strength
            starts = Search(problem, method, jobs, monitor)
            found, profiles = profiled(starts, starts.run())
            jobs.checkpoint.write()
            result = _result(problem, found.objective, monitor, found.last["converged"], found.last["reason"])
            result._profiles = profiles
            earlier: list[Doubt] = [("earlier checkpoint", {})] if restarted else []
            result.warnings = warnings_for([*earlier, *fit_doubts(result, found)])
        except KeyboardInterrupt:
            best = problem.likelihood.objective(problem.template.copy(monitor.best), data)
            result = _result(problem, best, monitor, False, "it was interrupted")
            result.warnings = warnings_for([("unconverged", {"reason": result.reason})])
            raise Interrupted(result) from None
    return result


@torch.no_grad()
def _result(
    problem: Problem, objective: Objective, monitor: Monitor, converged: bool, reason: str
) -> FitResult:
    data, likelihood, model = problem.data, problem.likelihood, objective.model
    model.zero_grad()
    return FitResult(
        solver=model.copy().solver._gather(),
        data=data,
        initial=likelihood.initial(objective, data),
        loss=likelihood.loss(model, data),
        converged=converged,
        reason=reason,
        losses=monitor.losses,
        warnings=[],
        settings=problem.settings,
        likelihood=problem.likelihood,
        provenance={
            "opinion_torch": __version__,
            "torch": str(torch.__version__),
            "python": platform.python_version(),
        },
        _response=model.response,
        _clock=model.clock,
        _revision=model.revision,
        _given=problem.template.vector(),
    )
