"""Holding data out: which waves a fit may see, and its error on the others."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations
from ...optim.vectors import flatten
from ..clock import Clock
from ..likelihoods.following import Panel, model_losses
from ..likelihoods.runs import from_start, from_waves, has_next
from ..model import no_kernel, trainable
from ..search.jobs import Jobs
from ..search.problem import Problem
from ..search.progress import counted
from ..search.starts import Found, Search
from .averaging import averaging_loss

FOLDS, LONG_SERIES = 4, 6
STRENGTHS = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


class Fold(NamedTuple):
    """Fit to `train`. Then predict the wave after each of `origins` in `test`, or all of `test` from its start."""

    train: Observations
    test: Observations
    origins: Tensor | None


class Errors(TypedDict):
    """Sums of squared errors over `count` held-out cumulative shares; and of people's log losses and weights."""

    model: float
    no_change: float
    past_average: float
    count: int
    converged: bool
    solver: NotRequired[list[float]]
    log_losses: NotRequired[dict[str, float]]


def split(data: Observations, count: int = FOLDS) -> tuple[str, list[Fold]]:
    """The name of the scheme and its folds. There are none if the data is too little."""
    changing = data._changing
    if len(changing) >= FOLDS and data.waves.double().median() < LONG_SERIES:
        parts = [changing[fold::count] for fold in range(count)]
        rests = [[index for index in changing if index not in part] for part in parts]
        keep = data.keep_populations
        folds = [Fold(keep(rest), keep(part), None) for rest, part in zip(rests, parts)]
        return "populations left out", folds
    # Late means the last third of the times, once there is some change to learn from.
    times = data.times[data.times > data.start[:, None]].unique()
    late = times[max(1, len(times) - max(1, round((len(times) + 1) / 3))) :].numpy()
    blocks = [block for block in np.array_split(late, count) if len(block)]
    folds = [fold_after(data, block[0], block[-1]) for block in blocks]
    folds = [fold for fold in folds if fold.origins is not None and fold.origins.any()]
    return "later waves" if folds else "none", folds


def fold_after(data: Observations, first: float, last: float) -> Fold:
    """Fit to all waves before `first`, and predict those from `first` to `last` one wave ahead."""
    following = data.times.roll(-1, dims=1)
    origins = has_next(data) & (following >= first) & (following <= last)
    return Fold(data.keep_waves(data.times < first), data, origins)


def held_out_errors(problem: Problem, fold: Fold, near: list[float] | None = None) -> Errors:
    """Fit afresh, so that nothing learnt from the held-out waves leaks in through the starting point.

    Or, to save time, go on from the values that another fold found for the `solver`.
    """
    template = problem.template.copy()
    if template.clock is not None:  # a step that the fold has not seen goes at the last pace that it has
        template.clock = Clock.of(fold.train)
    search = Search(with_best_strength(replace(problem, template=template, data=fold.train), Jobs()))
    found = search.resume(near + template.vector()[len(near) :]) if near else search.run()
    runs = (
        from_start(found.model, fold.test)
        if fold.origins is None
        else from_waves(found.model, fold.test, fold.origins)
    )
    target = runs.target.where(runs.elapsed[..., None] > 0, torch.nan)
    with torch.no_grad():
        guesses = (runs.predict(), runs.first[:, None], runs.average[:, None])
    model, no_change, past_average = (float((guess - target).square().nansum()) for guess in guesses)
    count, converged = int(target.isfinite().sum()), found.last["converged"]
    errors = Errors(
        model=model, no_change=no_change, past_average=past_average, count=count, converged=converged
    )
    errors["solver"] = flatten(trainable(found.model.solver)).tolist()
    if (panels := fold_panels(problem, fold)) is not None:
        errors["log_losses"] = _log_losses(replace(problem, data=fold.train), found, *panels)
    return errors


def fold_panels(problem: Problem, fold: Fold) -> tuple[Panel, Panel] | None:
    """The people to fit to, and those to test on, of whom only the held-out answers are scored."""
    train, test = (problem.likelihood.panel(part) for part in (fold.train, fold.test))
    if train is None or test is None:
        return None
    if fold.origins is not None:
        test = test._replace(
            scored=test.scored * fold.origins.roll(1, dims=1).to(test.scored)[test.group, None]
        )
    return train, test


def _log_losses(problem: Problem, found: Found, train: Panel, test: Panel) -> dict[str, float]:
    """Fits with and without a kernel both have local optima, so each also starts from the other."""
    model, solver = found.model, found.model.solver
    without, alone = model.copy(kernel=no_kernel([0, solver.grid.dx]), compromise=0.5), found
    if trainable(solver.kernel) or solver.kernel.weights(solver.grid).any():
        alone = Search(
            problem.refit(1, template=without, settings=replace(problem.settings, strength=0.0))
        ).run()
    if alone.last["loss"] < found.last["loss"]:
        other = alone.model.copy(kernel=deepcopy(solver.kernel), compromise=deepcopy(solver.compromise))
        again = Search(problem.refit(1, template=other)).run()
        model = again.model if again.last["loss"] < found.last["loss"] else model
    with torch.no_grad():
        losses = [float(model_losses(each, test).sum()) for each in (model, alone.model)]
    averaging = averaging_loss(train, test)
    return dict(
        zip(
            ("model", "no_interaction", "averaging", "weight"), (*losses, averaging, float(test.scored.sum()))
        )
    )


def with_best_strength(problem: Problem, jobs: Jobs, stage: str | None = None) -> Problem:
    """With the penalty's strength of lowest held-out error, if it is to be chosen; 0 if nothing can be held out."""
    settings = problem.settings
    if not settings.strength_chosen:
        return problem
    trials = [
        problem.refit(1, settings=replace(settings, strength=s, strength_chosen=False)) for s in STRENGTHS
    ]
    calls = [
        partial(held_out_errors, trial, fold)
        for fold in split(problem.data, problem.likelihood.folds)[1]
        for trial in trials
    ]
    done = jobs.map("strength", calls)
    done = counted(stage, done, len(calls) + 1) if stage else done  # the fit itself follows
    errors = np.reshape([job.get("log_losses", job)["model"] for job in done], (-1, len(STRENGTHS)))
    return replace(problem, settings=replace(settings, strength=STRENGTHS[int(errors.sum(0).argmin())]))
