"""The search for the best parameters: several starts, then rounds of weighing by sampling noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from ..data.observations import Observations
from ..dynamics.equation import choose_step
from ..dynamics.solver import ForwardSolver
from ..optim.vectors import assign, flatten
from .descent import EXACT, Descent, Step, descend, put
from .jobs import Jobs
from .losses import Objective
from .methods import Method, gauss_newton
from .model import has_free_weights, parameter_groups, starting_point, trainable, variant
from .noise import can_weigh

MOST_STARTS, MOST_ROUNDS = 32, 30
# Starts are explored loosely, since a bad one can creep for ever, and only the best is refined.
ROUGH, FINE, NETWORK = 1e-4, 1e-9, 1e-3

Report = Callable[[str, Step], None]


@dataclass(frozen=True)
class Settings:
    """The choices that shaped a fit. See `fit` for their meaning."""

    optimizer: str = "gauss-newton"
    starts: int | None = None
    max_iterations: int = 200
    seed: int = 0
    penalty: str | None = None
    strength: float = 0.0
    strength_chosen: bool = False

    def refitting(self, starts: int) -> "Settings":
        """For folds and bootstrap draws, which always use Gauss–Newton, from at most this many starts."""
        limit = self.max_iterations if self.optimizer == "gauss-newton" else Settings.max_iterations
        return replace(
            self, optimizer="gauss-newton", starts=min(starts, self.starts or starts), max_iterations=limit
        )


@dataclass
class Search:
    """Fits a copy of `template` to `data`. After `run`, `objective.solver` holds the best parameters."""

    template: ForwardSolver
    data: Observations
    settings: Settings
    method: Method | None = None
    jobs: Jobs = field(default_factory=Jobs)
    report: Report = lambda stage, step: None

    def __post_init__(self) -> None:
        self.objective = Objective(
            variant(self.template), self.data, self.settings.penalty, self.settings.strength
        )
        self.starts: list[Descent] = []
        # A network has no one best set of weights to close in on; it only creeps.
        self.tolerance = NETWORK if has_free_weights(self.template.kernel) else FINE

    def run(self) -> Descent:
        """The last descent, whose `converged` and `reason` speak for the whole search."""
        if not trainable(self.template):
            return Descent(vector=[], loss=0.0, converged=True, reason="there is nothing to fit", steps=[])
        for descent in self._descents():
            self.starts.append(descent)
            if self._enough():
                break
        best = min(self.starts, key=lambda descent: descent["loss"])
        put(trainable(self.objective.solver), best["vector"])
        if best["loss"] <= EXACT:
            return best
        try:
            return self._weigh() if can_weigh(self.data) else self._refine(best)
        finally:
            self.objective.solver.max_step = self.template.max_step

    def _refine(self, best: Descent) -> Descent:
        if self.method or self.tolerance != FINE or len(best["steps"]) >= self.settings.max_iterations:
            return best
        self._steady_step()
        return self._descend("refining", FINE)

    def _descents(self) -> Iterator[Descent]:
        count = self.settings.starts or MOST_STARTS
        if self.jobs.executor is None:
            yield from (self._start(index) for index in range(count))
            return
        alone, batch = Search(self.template, self.data, self.settings, self.method), self.settings.starts or 4
        for first in range(0, count, batch):
            calls = [partial(alone._start, index) for index in range(first, first + batch)]
            for index, descent in enumerate(self.jobs.map("finished start", calls, first), first):
                for step in descent["steps"]:
                    self.report(f"start {index + 1}", step)
                yield descent

    def _start(self, index: int) -> Descent:
        given = flatten(trainable(self.template))
        groups = parameter_groups(self.objective.solver, self.objective.scales)
        assign(trainable(self.objective.solver), starting_point(groups, given, self.settings.seed, index))
        # Early change is nearly linear in θ, so a fit to it leads past most local minima. Every fourth start
        # goes without, in case the early waves mislead.
        elapsed = self.data.times - self.data.start[:, None]
        early, lead = elapsed <= self.objective.scales.horizon / 4, None
        if self.method is None and index % 4 != 3 and (early & (elapsed > 0)).sum(1).max() >= 3:
            lead = Objective(self.objective.solver, self.data.keep_waves(early))
        return self._descend(f"start {index + 1}", max(ROUGH, self.tolerance), lead)

    def _descend(self, stage: str, tolerance: float, lead: Objective | None = None) -> Descent:
        method = self.method or partial(gauss_newton, tolerance=tolerance)
        report, limit = partial(self.report, stage), self.settings.max_iterations
        return descend(self.objective, method, limit, report, self.jobs.checkpoint, stage, lead)

    def _enough(self) -> bool:
        losses = [descent["loss"] for descent in self.starts]
        agreeing = sum(loss <= min(losses) * 1.003 for loss in losses)
        # Data without noise has shallow minima that noise would drown, so there it takes more to be sure.
        needed = 6 if self.data.sizes is None and self.data.initial is not None else 3
        return self.settings.starts is None and (min(losses) <= EXACT or agreeing >= needed)

    def _steady_step(self) -> None:
        """The loss jumps a little where the time step halves, so take a step that is well short of that."""
        solver, longest = self.objective.solver, self.template.max_step
        if longest is not None or self.data.sizes is not None:  # exact data needs the steps that made it
            rate = solver._equation(solver.kernel._tensor(self.objective.f0)).fastest_rate(solver.grid.dx)
            solver.max_step = min(choose_step(1.6 * rate, longest), self.objective.scales.horizon)

    def _weigh(self) -> Descent:
        for number in range(1, MOST_ROUNDS + 1):
            if number <= 3:  # the first weights can move the rates a long way
                self._steady_step()
            # Answers that are nearly empty make full strides circle the optimum, so later ones shorten.
            self.objective.reweigh(stride=0.7 ** max(0, number - 4))
            before = float(self.objective.residuals().detach().square().sum()) / 2
            descent = self._descend(f"weighing {number}", self.tolerance)
            # In units of the scatter, the round moved the estimate by less than 5% of a standard error.
            gain = (before - descent["loss"]) / max(descent["loss"], 0.05)
            settled = number > 1 and gain <= max(0.05**2 / self.objective.count, self.tolerance)
            if settled or not descent["converged"]:
                return descent
        return descent | {"converged": False, "reason": "the weights for sampling noise did not settle"}
