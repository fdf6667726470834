"""Cross-validation: each model is refitted to the same folds, and predicts what it has not seen."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ...._support.messages import InputError
from ....training.coupling import refuse_coupling
from ..clock import Clock
from ..folds import Fold
from ..model import Model
from ..records import Fitted, Validation
from ..robust import Estimate, enough, on_constant
from ..search.jobs import Jobs
from ..search.problem import Problem
from ..search.progress import VALIDATION, counted
from ..search.starts import Search
from .discrepancy import by_discrepancy

SETTLED_IN_FOLDS = 0.25  # standard errors, which is far less than the folds' estimates differ by
STRENGTHS = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


class Errors(NamedTuple):
    """A model's `HeldOut` errors over all the folds, and whether every refit converged."""

    error: float
    losses: np.ndarray
    clusters: np.ndarray
    converged: bool

    def gain_over(self, rival: "Errors") -> Estimate:
        """By how much this model's mean loss is below the rival's, with the standard error of that difference."""
        clusters = self.clusters if enough(self.clusters) else np.arange(len(self.clusters))
        return on_constant(rival.losses - self.losses, np.ones(len(clusters)), clusters).coefficient()


class CrossValidation:
    """The folds of a fit, and the errors on them of each model that has been tried.

    Attributes:
        errors: by the model's name. The fitted kind is "model".
        baselines: the sums over all the folds that need no fit.
    """

    def __init__(self, result: Fitted, jobs: Jobs, after: float | None = None) -> None:
        data, likelihood = result.data, result.likelihood
        refuse_coupling(result.solver, data, "holding data out")
        self.scheme, self.folds = (
            likelihood.split(data) if after is None else ("later waves", [_fold_after(result, after)])
        )
        self.errors: dict[str, Errors] = {}
        problem = result._problem.refit(likelihood.fold_starts, settled=SETTLED_IN_FOLDS)
        calls = [partial(_job, problem, fold, baselines=True) for fold in self.folds]
        done = list(counted(VALIDATION, jobs.map("held-out errors", calls), len(calls)))
        names = done[0]["baselines"] if done else ()
        self.baselines = {name: sum(job["baselines"][name] for job in done) for name in names}
        if done:
            self.errors["model"] = _summed(done)
            for name, rival in likelihood.rivals(result._model, data).items() if likelihood.reported else ():
                if name in likelihood.reported:
                    self.tried(result, name, rival, jobs)

    def tried(self, result: Fitted, name: str, model: Model, jobs: Jobs) -> Errors:
        """The errors of another model, which each fold fits from its present values."""
        if name not in self.errors:
            settings = result.settings
            # A chosen strength has seen every fold, so a rival goes without it.
            if settings.strength_chosen or name in result.likelihood.reported:
                settings = replace(settings, strength=0.0, strength_chosen=False)
            problem = result._problem.refit(1, template=model, settings=settings, settled=SETTLED_IN_FOLDS)
            calls = [partial(_job, problem, fold) for fold in self.folds]
            self.errors[name] = _summed(list(jobs.map(f"held-out errors of {name}", calls)))
        return self.errors[name]

    def ratio(self, name: str, baseline: str = "no_change") -> float | None:
        """A model's squared error over a baseline's, or None if there is nothing to divide by."""
        known = self.baselines.get(baseline, 0) > 1e-24 * self.baselines.get("count", 0)
        return self.errors[name].error / self.baselines[baseline] if known else None

    def summary(self, result: Fitted) -> Validation:
        losses = {name: float(errors.losses.sum()) for name, errors in self.errors.items()}
        figures = {
            "error": self.ratio("model", "count"),
            "ratio_to_no_change": self.ratio("model"),
            "ratio_to_past_average": self.ratio("model", "past_average"),
        } | (result.likelihood.figures(losses, self.baselines) if losses else {})
        return Validation(
            scheme=self.scheme,
            shares=int(self.baselines.get("count", 0)),
            converged=not losses or self.errors["model"].converged,
            _details=self,
            **figures,  # type: ignore[arg-type]
        )


def with_best_strength(problem: Problem, jobs: Jobs, stage: str | None = None) -> Problem:
    """Return the problem with its strength chosen: by its rule, or else by held-out loss, and 0 without folds."""
    settings = problem.settings
    if not settings.strength_chosen:
        return problem
    if settings.strength_rule:
        ((strength, start),) = jobs.map("strength by discrepancy", [partial(by_discrepancy, problem)])
        return replace(problem, settings=replace(settings, strength=strength), start=start)
    trials = [
        problem.refit(1, settings=replace(settings, strength=s, strength_chosen=False)) for s in STRENGTHS
    ]
    calls = [
        partial(_job, trial, fold) for fold in problem.likelihood.split(problem.data)[1] for trial in trials
    ]
    done = jobs.map("held-out errors at a strength", calls)
    done = counted(stage, done, len(calls) + 1) if stage else done  # the fit itself follows
    losses = np.reshape([float(job["losses"].sum()) for job in done], (-1, len(STRENGTHS)))
    return replace(problem, settings=replace(settings, strength=STRENGTHS[int(losses.sum(0).argmin())]))


def _job(problem: Problem, fold: Fold, baselines: bool = False) -> dict[str, Any]:
    """Fit the template to the fold's training data, and give its errors on the rest as tensors and plain values."""
    template, likelihood = problem.template.copy(), problem.likelihood
    if template.clock is not None:  # a step that the fold has not seen goes at the last pace that it has
        template.clock = (clock := Clock.of(fold.train)) and clock.evened(fold.train)
    found = Search(with_best_strength(replace(problem, template=template, data=fold.train), Jobs())).run()
    refuse_coupling(found.model.solver, fold.train, "holding data out")
    with torch.no_grad():
        sums = likelihood.baselines(found.model, fold) if baselines else {}
        return likelihood.held_out(found.model, fold)._asdict() | {
            "converged": found.last["converged"],
            "baselines": sums,
        }


def _summed(jobs: list[dict[str, Any]]) -> Errors:
    losses, clusters = (torch.cat([job[part] for job in jobs]).numpy() for part in ("losses", "clusters"))
    return Errors(sum(job["error"] for job in jobs), losses, clusters, all(job["converged"] for job in jobs))


def _fold_after(result: Fitted, after: float) -> Fold:
    data = result.data
    later = data.times[data.times > after]
    if not (later.numel() and ((data.times <= after) & (data.times > data.start[:, None])).any()):
        raise InputError(f"after={after:g} must leave two waves to fit and a later one to predict.")
    return result.likelihood.fold_after(data, float(later.min()), float(later.max()))
