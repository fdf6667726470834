"""The measurements that a verdict rests on, and the rule that turns them into one."""

from dataclasses import dataclass

from ..influence import Influence, influence_of
from ..likelihoods.base import NO_CHANGE, ONE_WEIGHT
from ..observed.measures import Observed
from ..observed.trials import Trials, moves_of
from ..records import Fitted, Intervals
from ..robust import Estimate
from ..search.jobs import Jobs
from ..search.progress import RIVALS, announce
from ..shape import Shape, shape_of
from .moments import Moments, unexplained_moments
from .validation import CrossValidation


@dataclass(frozen=True)
class Evidence:
    """All that is known for and against the kernel.

    Attributes:
        gains: for each rival, its mean held-out loss minus the kernel's. Empty where nothing could be held out.
        extensions: for each further term, the kernel's mean held-out loss minus that with the term.
        alternatives: the held-out error of each of those models, over that of "no change".
        influence: where opinions were shown, the tests of their weights, which alone decide the verdict.
    """

    observed: Observed
    moments: Moments
    gains: dict[str, Estimate]
    extensions: dict[str, Estimate]
    alternatives: dict[str, float]
    shape: Shape
    influence: Influence | None = None

    @property
    def draws_together(self) -> bool | None:
        return draws_together(self.observed)

    @property
    def predicts_badly(self) -> bool:
        return NO_CHANGE in self.gains and self.gains[NO_CHANGE].sign() < 0

    @property
    def fits(self) -> bool:
        return not (self.moments.growth or self.predicts_badly)

    @property
    def unbeaten(self) -> list[str]:
        """The explanations without interaction that the kernel does not clearly outdo."""
        return [name for name, gain in self.gains.items() if name != ONE_WEIGHT and not is_clear(gain)]

    @property
    def interaction(self) -> bool:
        if self.influence:
            return self.influence.found
        return self.fits and self.draws_together is not False and bool(self.gains) and not self.unbeaten

    @property
    def suggested_term(self) -> str | None:
        # This is advice and no claim, so it makes no allowance for a standard error that rests on few clusters.
        helpful = [
            name for name, gain in self.extensions.items() if Estimate(gain.value, gain.error).sign() > 0
        ]
        return max(helpful, key=lambda name: self.extensions[name].value, default=None)


def is_clear(gain: Estimate) -> bool:
    """The one-standard-error rule of cross-validation."""
    return gain.value > gain.error


def draws_together(observed: Observed) -> bool | None:
    """Whether the spread clearly fell. None if unknown."""
    return None if observed.spread_fall is None else observed.spread_fall["lower"] > 0


def gather(
    result: Fitted, intervals: Intervals, folds: CrossValidation, jobs: Jobs, suggest: bool
) -> Evidence:
    """Cross-validate the rivals, and with `suggest` each further term, on the folds of the kernel."""
    likelihood, observed, gains, extensions = result.likelihood, result.observed, {}, {}
    rivals = likelihood.rivals(result._model, result.data)
    models = rivals | (likelihood.extensions(result._model, result.data) if suggest else {})
    models = models if folds.errors and folds.ratio("model") is not None else {}
    for done, (name, model) in enumerate(models.items()):
        announce(RIVALS, done, len(models))
        if name in rivals:
            gains[name] = folds.errors["model"].gain_over(folds.tried(result, name, model, jobs))
        else:
            extensions[name] = folds.tried(result, name, model, jobs).gain_over(folds.errors["model"])
    announce(RIVALS, len(models), len(models))
    trials = moves_of(result.data) if likelihood.fitted_to == "moves" else None
    influence = influence_of(trials, intervals.edges) if isinstance(trials, Trials) else None
    attracts = draws_together(observed) is not False
    return Evidence(
        observed=observed,
        moments=Moments(0.0, 0.0) if influence else unexplained_moments(result, observed),
        gains=gains,
        extensions=extensions,
        alternatives={name: folds.ratio(name) or 0.0 for name in models if name != NO_CHANGE},
        shape=influence.shape if influence else shape_of(result.data, intervals, attracts),
        influence=influence,
    )
