"""The measurements that a verdict rests on, and the rules that turn them into one."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...dynamics.terms import TERMS, Anchor
from ..clock import Clock
from ..model import Model, new_term, no_kernel
from ..records import Fitted, Intervals, Validation
from ..search.jobs import Jobs
from ..search.problem import SETTLED
from ..search.progress import RIVALS, announce
from ..uncertainty.linearised import LinearisedFit, refitted
from .averaging import averaging_loss
from .folds import fold_panels, split
from .moments import Moments, fitted_shares, unexplained_moments
from .narrowing import Narrowing, narrowing, swap_test
from .validation import rival_error

TERMS_ALONE, ANCHOR_ALONE = "terms alone", "anchor alone"
LEVEL, ANCHOR_LEVEL = 0.05, 0.01  # of the tests of θ = 0, without and beside an anchor
LEAST_GAIN = 0.01  # in held-out error, over that of "no change"
LEAST_NATS, CLEAR_NATS = 0.001, 0.01  # and in held-out log loss, over no interaction and over an anchor
# Parts of a rival's held-out error: the least that smoothing the first wave's noise can leave, and far less.
SMOOTHING, DECISIVE = 0.5, 0.25
FEWEST_DEGREES = 30
UNEXPLAINED = 0.2  # of the fall in variance, that an anchor has to leave
WORTHWHILE, LEAST_HELP = 0.95, 0.005  # a term helps if it leaves this part of the error, and saves this much
HINT = 0.25  # standard errors, to within which a further term is fitted
BAD_ERROR, BAD_SCATTER = 1.1, 1.5


@dataclass(frozen=True)
class Evidence:
    """Held-out errors are over that of "no change", and are missing where no prediction could be tested.

    Attributes:
        narrowing, beyond_anchor: the fall in spread; and the fall in variance that an anchor alone leaves.
        anchor_p_value: for θ = 0, with an anchor in the model.
        log_loss: as in `Validation`. Where there is one, it decides what predicts better.
        anchor_log_loss: that of the best anchor, where it can decide.
        misfit_to_anchor: the fit's χ² per degree of freedom over that of the anchor alone.
    """

    intervals: Intervals
    ratio: float | None
    alternatives: dict[str, float]
    moments: Moments
    narrowing: Narrowing | None
    beyond_anchor: Narrowing | None
    anchor_p_value: float
    log_loss: dict[str, float] | None = None
    anchor_log_loss: float | None = None
    misfit_to_anchor: float = math.inf

    @property
    def baseline(self) -> float:
        """The held-out error without the kernel."""
        return self.alternatives.get(TERMS_ALONE, 1.0)

    @property
    def anchor(self) -> float:
        """The held-out error with an anchor in the kernel's place."""
        return self.alternatives.get(ANCHOR_ALONE, self.baseline)

    @property
    def predicts_badly(self) -> bool:
        """A few noisy waves can predict badly under the right model, so the residuals have to be too large as well."""
        scatter = self.intervals.scatter
        return (
            not self.log_loss and (self.ratio or 0) > BAD_ERROR and (scatter is None or scatter > BAD_SCATTER)
        )

    @property
    def fits(self) -> bool:
        return not (self.moments.growth or self.predicts_badly)

    @property
    def above_zero(self) -> bool:
        return self.intervals.p_value < LEVEL

    @property
    def draws_together(self) -> bool:
        return self.narrowing is not None and self.narrowing.clear

    @property
    def decisive(self) -> bool:
        """Whether the kernel predicts so much better than its rivals that the variance need not show it."""
        return (
            not self.log_loss
            and self.ratio is not None
            and self.ratio < DECISIVE * min(1.0, self.baseline, self.anchor)
        )

    @property
    def helps(self) -> bool:
        """Whether the kernel helps to predict, or that could not be tested."""
        if self.log_loss:
            return self.log_loss["model"] < self.log_loss["no_interaction"] - LEAST_NATS
        return self.ratio is None or self.ratio < self.baseline - LEAST_GAIN

    @property
    def beats_anchor(self) -> bool:
        return self.ratio is not None and self.ratio < self.anchor - LEAST_GAIN

    @property
    def halves_anchor(self) -> bool:
        """Whether the kernel has under half of the anchor's held-out error."""
        return not self.log_loss and self.ratio is not None and self.ratio < SMOOTHING * self.anchor

    @property
    def loses_to_anchor(self) -> bool:
        return self.ratio is not None and self.anchor < WORTHWHILE * self.ratio

    @property
    def outdoes_anchor(self) -> bool:
        """Whether opinions draw together clearly more than an anchor makes them."""
        return self.beyond_anchor is not None and self.beyond_anchor.clear

    @property
    def moves_unlike_anchor(self) -> bool:
        if not self.log_loss or self.anchor_log_loss is None:
            return False
        return self.log_loss["model"] < self.anchor_log_loss - CLEAR_NATS

    @property
    def differs_from_anchor(self) -> bool:
        return self.halves_anchor or self.outdoes_anchor or self.moves_unlike_anchor

    @property
    def told_from_anchor(self) -> bool:
        return self.misfit_to_anchor < SMOOTHING or (
            self.anchor_p_value < ANCHOR_LEVEL and self.differs_from_anchor
        )

    @property
    def interaction(self) -> bool:
        shows = self.above_zero and self.helps and (self.draws_together or self.decisive)
        return self.fits and shows and self.told_from_anchor

    @property
    def suggested_term(self) -> str | None:
        errors = {name: self.alternatives[name] for name in TERMS if name in self.alternatives}
        best, ratio = min(errors, key=errors.__getitem__, default=None), self.ratio or 0
        return best if best and errors[best] < min(WORTHWHILE * ratio, ratio - LEAST_HELP) else None


def gather(
    result: Fitted, intervals: Intervals, validation: Validation, jobs: Jobs, suggest: bool
) -> Evidence:
    """Cross-validate the rivals, and with `suggest` each further term; and fit an anchor in the kernel's place."""
    announce(RIVALS)
    ratio, alternatives = validation.ratio_to_no_change, {}
    plain, panel = _for_rivals(result), result.likelihood.panel(result.data)
    problem, settings = plain._problem, result.settings
    if settings.strength_chosen:  # that strength has seen the held-out data
        settings = replace(settings, strength=0.0, strength_chosen=False)
    rivals = {name: refitted(plain, model) for name, model in _without_kernel(plain, intervals.edges)}
    anchored = rivals.get(ANCHOR_ALONE) or rivals[TERMS_ALONE]
    # A rival's folds start from its fit to all the data and keep that fit's noise, which can only favour it.
    models = dict(_with_terms(result) if suggest and plain is result else ())
    models |= {name: _noise_held(fit) for name, fit in rivals.items()}
    for done, (name, model) in enumerate(models.items() if ratio is not None else (), 1):
        announce(RIVALS, done, len(models) + 2)  # the fits before this loop and the tests after it count too
        hint = name in TERMS  # it has no part in the verdict, so it need not be as exact
        refit = problem.refit(1, template=model, settings=settings, settled=HINT if hint else SETTLED)
        other = rival_error(refit, jobs, name, warm=hint)
        alternatives[name] = other.ratio_to_no_change or 0.0
    announce(RIVALS, len(models) + 1, len(models) + 2)
    near_anchor = LinearisedFit(anchored) if plain is result else None
    in_variance = narrowing(plain.data)
    beyond = narrowing(plain.data, fitted_shares(anchored))
    if beyond is not None and in_variance is not None and beyond.fall <= UNEXPLAINED * in_variance.fall:
        beyond = beyond._replace(p_value=1.0)  # a rough anchor leaves that much even of a pull from outside
    trend = in_variance if panel is None else swap_test(panel, settings.seed)
    # Where an anchor explains most of the fall, but not more than all of it, people's own moves can still tell.
    in_doubt = (
        validation.log_loss and trend and trend.clear and beyond and beyond.fall > 0 and not beyond.clear
    )
    return Evidence(
        intervals=intervals,
        ratio=ratio,
        alternatives=alternatives,
        moments=unexplained_moments(result),
        narrowing=trend,
        beyond_anchor=beyond,
        anchor_p_value=intervals.p_value if near_anchor is None else near_anchor.p_value(),
        log_loss=validation.log_loss,
        anchor_log_loss=_anchor_log_loss(result, validation, intervals.edges, jobs) if in_doubt else None,
        misfit_to_anchor=math.inf if near_anchor is None else _over_anchor(intervals.scatter, near_anchor),
    )


def _over_anchor(scatter: float | None, anchored: LinearisedFit) -> float:
    """The fit's χ² per degree of freedom over the anchor's, where there are enough of them to go by."""
    error_model = anchored.error_models[0]
    degrees = int(error_model.seen.sum()) - len(anchored.parameter_columns)
    if scatter is None or degrees < FEWEST_DEGREES:
        return math.inf
    return scatter / max(float(np.square(error_model.residuals).sum()) / degrees, 1e-300)


def _anchor_log_loss(result: Fitted, validation: Validation, edges: list[float], jobs: Jobs) -> float:
    """Of a regression toward one position; and if the kernel beats that, of this likelihood with an anchor, if less."""
    *_, (_, model) = _without_kernel(result, edges)
    settings = replace(result.settings, strength=0.0, strength_chosen=False)
    problem = result._problem.refit(1, template=model, settings=settings)
    folds = split(result.data, result.likelihood.folds)[1]
    panels = list(filter(None, (fold_panels(problem, fold) for fold in folds)))
    regression = sum(averaging_loss(train, test, anchored=True) for train, test in panels)
    regression /= sum(float(test.scored.sum()) for _, test in panels)
    if validation.log_loss and validation.log_loss["model"] >= regression - CLEAR_NATS:
        return regression
    return min(
        regression,
        (rival_error(problem, jobs, "anchored people").log_loss or {"model": math.inf})["model"],
    )


def _for_rivals(result: Fitted) -> Fitted:
    """The fit as posed under the likelihood with which rivals are tried, if that is another."""
    data, likelihood = result.likelihood.for_rivals(result.data)
    if likelihood is result.likelihood:
        return result
    posed = result._problem.template.copy(grid=likelihood.grid(data))
    model = Model(posed.solver, None, posed.clock and Clock.of(data))
    parts = {"_response": None, "_clock": model.clock, "_revision": None, "_given": model.vector()}
    return replace(result, data=data, likelihood=likelihood, solver=model.solver, **parts)  # type: ignore[arg-type]


def _without_kernel(result: Fitted, edges: list[float]) -> Iterator[tuple[str, Model]]:
    model = result._problem.template.copy(kernel=no_kernel(edges), compromise=0.5)
    terms = list(model.solver.terms)
    if terms:
        yield TERMS_ALONE, model
    if not any(isinstance(term, Anchor) for term in terms):
        yield ANCHOR_ALONE, model.copy(terms=[*terms, new_term("anchor", result.data)])


def _with_terms(result: Fitted) -> Iterator[tuple[str, Model]]:
    held, terms = _noise_held(result), list(result.solver.terms)
    fitted = result._response is not None and result._response.variance.requires_grad
    for name, kind in TERMS.items():
        if not any(isinstance(term, kind) for term in terms):
            model = held.copy(terms=copy.deepcopy([*terms, new_term(name, result.data)]))
            if fitted and not result.likelihood.shows_noise(model, result.data):
                model.response = None  # as a fit with that term would have it
            yield name, model


def _noise_held(result: Fitted) -> Model:
    model = result._model.copy()
    if model.response is not None:
        model.response.requires_grad_(False)
    return model
