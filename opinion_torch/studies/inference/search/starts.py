"""The search for the best parameters: several starts, then the best of them refined or reweighed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ....optim.vectors import flatten
from ...numerics.quasi_newton import QuasiNewton
from ..likelihoods.base import FINE, Objective
from ..model import Model, has_network, trainable
from .descent import EXACT, STALLED, Descent, Step, descend
from .jobs import Jobs
from .loss import Loss
from .methods import Method, gauss_newton
from .parameters import parameter_groups, starting_point
from .problem import SETTLED, Problem

MOST_STARTS, MOST_ROUNDS = 32, 30
# A checkpoint may hold values under this key, to start from in place of the template's.
FIRST_START = "first start"
# Starts are explored loosely, since a bad one can creep for ever, and only the best is refined. A network has no one
# best set of weights to close in on, so it is never fitted closely. Both are parts of the loss.
ROUGH, NETWORK = 1e-4, 1e-3
SAME_LOSS = 1.003  # two rough descents to one minimum end within this ratio
FULL_STRIDES, STRIDE_DECAY = 4, 0.7  # nearly empty answers make full strides circle the optimum
MISFIT = 2.0  # a weighed loss at which the polls scatter four times as much as sampling explains
SLACK = 0.05  # of the last round's gain, that a round may then leave to the next


class Found(NamedTuple):
    """Where a search ended. `last` is the descent whose `converged` and `reason` speak for all of it."""

    model: Model
    objective: Objective
    last: Descent
    starts: list[Descent]


@dataclass(frozen=True)
class Search:
    """A solver of one problem by `method`, which is Gauss–Newton by default. `report` hears of each step."""

    problem: Problem
    method: Method | None = None
    jobs: Jobs = field(default_factory=Jobs)
    report: Callable[[str, Step], None] = lambda stage, step: None

    def tolerance(self, objective: Objective) -> float:
        """The part of the loss below which a further step is not worth taking."""
        if has_network(objective.model.solver):
            return NETWORK
        return self.problem.likelihood.tolerance(objective, self.problem.settled)

    def _exploring(self, objective: Objective) -> float:
        """The tolerance of a start. BFGS would forget its curvature between two stages, so it has only one."""
        return max(ROUGH * objective.least_squares, self.tolerance(objective))

    def run(self) -> Found:
        problem, model = self.problem, self.problem.template.copy()
        objective, starts = problem.likelihood.objective(model, problem.data), []
        if not trainable(model):
            last = Descent(vector=[], loss=0.0, converged=True, reason="there is nothing to fit", steps=[])
            return Found(model, objective, last, [])
        for descent in self._descents(objective):
            starts.append(descent)
            if self._enough([start["loss"] for start in starts]):
                break
        best = min(starts, key=lambda descent: descent["loss"])
        model.set_vector(best["vector"])
        rough = self.tolerance(objective) < self._exploring(objective)
        refine = rough and self.method is None and len(best["steps"]) < problem.settings.max_iterations
        if best["loss"] > EXACT and (problem.likelihood.reweighs or refine):
            objective, best = self._finish(objective)
        return Found(model, objective, best, starts)

    def resume(self, vector: list[float], label: str = "") -> Found:
        """Run the last stage alone, from values near a minimum. `label` is appended to the stage's name."""
        model = self.problem.template.copy(vector)
        objective, last = self._finish(self.problem.likelihood.objective(model, self.problem.data), label)
        return Found(model, objective, last, [])

    def _finish(self, objective: Objective, label: str = "") -> tuple[Objective, Descent]:
        if self.problem.likelihood.reweighs:
            objective, last = self._weigh(objective, label)
        else:
            self._steady_step(objective)
            method = self._method(objective, self.tolerance(objective))
            last = self._descend(self._loss(objective), f"refining{label}", method)
        objective.model.solver.max_step = self.problem.template.solver.max_step
        return objective, last

    def _descents(self, objective: Objective) -> Iterator[Descent]:
        starts = self.problem.settings.starts
        if self.jobs.executor is None:
            yield from (self._start(index, objective) for index in range(starts or MOST_STARTS))
            return
        alone, batch = Search(self.problem, self.method), starts or 4
        for first in range(0, starts or MOST_STARTS, batch):
            calls = [partial(alone._start, index, objective) for index in range(first, first + batch)]
            for index, descent in enumerate(self.jobs.map("finished start", calls, first), first):
                for step in descent["steps"]:
                    self.report(f"start {index + 1}", step)
                yield descent

    def _start(self, index: int, objective: Objective) -> Descent:
        problem, model = self.problem, objective.model
        data, given, scales = problem.data, flatten(trainable(problem.template)), problem.scales
        point = starting_point(parameter_groups(model, scales), given, problem.settings.seed, index).tolist()
        model.set_vector(point if index else self.jobs.checkpoint.get(FIRST_START) or problem.start or point)
        # Every fourth start goes without a warm-up, in case that misleads.
        easier = problem.likelihood.warm_up(model, data) if self.method is None and index % 4 != 3 else None
        warm_up = None if easier is None else Loss(easier, scales)
        method = self._method(objective, self._exploring(objective))
        return self._descend(self._loss(objective), f"start {index + 1}", method, warm_up)

    def _loss(self, objective: Objective) -> Loss:
        settings = self.problem.settings
        return Loss(objective, self.problem.scales, settings.penalty, settings.strength)

    def _method(self, objective: Objective, tolerance: float, near: bool = False) -> Method:
        """Return the user's method, or else the one that suits the objective. `near` is for a start near a minimum."""
        method = partial(gauss_newton, tolerance=tolerance)
        # Damping is relative to the loss, and a log loss stays far from zero, so it needs less.
        if not objective.least_squares:
            method = partial(method, kind=QuasiNewton, damping=1e-3)
        # Under a loose tolerance, the usual damping would make the first steps too short to count.
        if near and tolerance > FINE and not has_network(self.problem.template.solver):
            method = partial(method, damping=1e-4)
        return self.method or method

    def _descend(self, loss: Loss, stage: str, method: Method, warm_up: Loss | None = None) -> Descent:
        report, limit = partial(self.report, stage), self.problem.settings.max_iterations
        return descend(loss, method, limit, report, self.jobs.checkpoint, stage, warm_up)

    def _enough(self, losses: list[float]) -> bool:
        agreeing = sum(loss <= min(losses) * SAME_LOSS for loss in losses)
        done = min(losses) <= EXACT or agreeing >= self.problem.likelihood.agreeing_starts
        return done and self.problem.settings.starts is None

    def _steady_step(self, objective: Objective) -> bool:
        return self.problem.likelihood.steady_step(objective, self.problem.template, self.problem.data)

    def _weigh(self, objective: Objective, label: str) -> tuple[Objective, Descent]:
        moved, enough = math.inf, max(self.problem.settled**2 / objective.count, self.tolerance(objective))
        for number in range(1, MOST_ROUNDS + 1):
            if number < FULL_STRIDES:  # the first weights can move the rates a long way
                self._steady_step(objective)
            stride = STRIDE_DECAY ** max(0, number - FULL_STRIDES)
            objective = self.problem.likelihood.reweighed(objective, stride)
            before = self._loss(objective).item()
            # Gauss–Newton only creeps where residuals are large, and the next weights undo its last digits.
            loose = before > MISFIT or self.problem.settled > SETTLED
            tolerance = max(min(SLACK * max(moved, enough), ROUGH) * loose, self.tolerance(objective))
            method = self._method(objective, tolerance, near=True)
            descent = self._descend(self._loss(objective), f"weighing {number}{label}", method)
            gain = (before - descent["loss"]) / max(descent["loss"], 0.05)  # in units of the scatter
            moved = max(gain, tolerance)
            if descent["converged"] and number > 1 and moved <= enough:
                return objective, descent
            again = descent["reason"] == STALLED and (self._steady_step(objective) or tolerance > enough)
            if not (descent["converged"] or again):
                return objective, descent
        reason = "the weights for sampling noise did not settle"
        return objective, descent | {"converged": False, "reason": reason}
