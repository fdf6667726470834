"""Does the model fit, is there evidence of interaction, and which term would help?"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

from ..._messages import option
from ...dynamics.terms import TERMS
from ...kernels.piecewise import PiecewiseConstantKernel
from ..model import Model
from ..records import Fitted, Intervals, ModelCheck, Validation
from ..search.jobs import Jobs
from ..uncertainty.intervals import intervals
from .moments import Moments, unexplained_moments
from .validation import cross_validate, validate

WORTHWHILE = 0.95  # a term helps if it leaves at most this fraction of the held-out error
TERMS_ALONE = "terms alone"


def check_model(result: Fitted, *, executor: Executor | None = None) -> ModelCheck:
    """Judge the fit in plain words. It uses `result.intervals` and `result.validation`, or computes them."""
    found = result.intervals or intervals(result)
    return reach_verdict(
        result, found, result.validation or validate(result, executor=executor), Jobs(executor)
    )


def reach_verdict(result: Fitted, found: Intervals, validation: Validation, jobs: Jobs) -> ModelCheck:
    ratio, alternatives, problem = validation.ratio_to_no_change, {}, result._problem
    settings = problem.settings
    if settings.strength_chosen:  # that strength has seen the held-out data
        settings = replace(settings, strength=0.0, strength_chosen=False)
    for name, rival in _alternatives(problem.template) if ratio is not None else ():
        other = cross_validate(problem.refit(1, template=rival, settings=settings), jobs, name)
        alternatives[name] = other.ratio_to_no_change or 0.0
    moments = unexplained_moments(result)

    # Interaction has to show both in the fit and on data that the fit has not seen.
    without_kernel = alternatives.get(TERMS_ALONE, 1.0)
    interaction = (
        found.p_value < 0.05 and (ratio is None or ratio < without_kernel - 0.01) and not moments.growth
    )
    best = min((name for name in TERMS if name in alternatives), key=alternatives.__getitem__, default=None)
    # On a model that is already all but exact, a smaller error is no news.
    helps = (
        best is not None and ratio is not None and alternatives[best] < min(WORTHWHILE * ratio, ratio - 0.005)
    )
    suggested = best if helps else None
    # A few noisy waves can predict badly under the right model, so the residuals have to be too large as well.
    predicts_badly = ratio is not None and ratio > 1.1 and (found.scatter is None or found.scatter > 1.5)
    fits = not moments.growth and not predicts_badly
    return ModelCheck(
        verdict=_verdict(result, interaction, fits, moments, ratio),
        findings=[
            *_findings(found, validation, moments, alternatives, suggested, interaction),
            *result.likelihood.assumptions(result.data),
        ],
        interaction=interaction,
        fits=fits,
        mean_drifts=bool(moments.drift),
        variance_grows=bool(moments.growth),
        suggested_term=suggested,
        alternatives=alternatives,
    )


def _alternatives(model: Model) -> Iterator[tuple[str, Model]]:
    terms = list(model.solver.terms)
    for name, kind in TERMS.items():
        if not any(isinstance(term, kind) for term in terms):
            yield name, model.copy(terms=[*terms, kind()])
    if terms:
        nothing = PiecewiseConstantKernel([0, model.solver.grid.dx], [0.0]).requires_grad_(False)
        yield TERMS_ALONE, model.copy(kernel=nothing)


def _verdict(result: Fitted, interaction: bool, fits: bool, moments: Moments, ratio: float | None) -> str:
    if moments.growth:
        return (
            "The model does not fit: opinion spreads out over time, and a kernel can only draw it together."
        )
    if not fits:
        return "The model does not fit: it predicts held-out polls worse than assuming no change."
    if not interaction:
        baseline = "the extra terms alone" if result.terms else "assuming no change"
        return f"No evidence of interaction: the kernel does no better than {baseline}."
    if ratio is None:
        return (
            "Opinions draw together as if by interaction, but there is too little data to test a prediction."
        )
    return "There is evidence of interaction: opinions draw together, and the kernel helps to predict held-out polls."


def _findings(
    found: Intervals,
    validation: Validation,
    moments: Moments,
    alternatives: dict[str, float],
    suggested: str | None,
    interaction: bool,
) -> Iterator[str]:
    ratio, to_average = validation.ratio_to_no_change, validation.ratio_to_past_average
    if ratio is not None and to_average is not None:
        yield (
            f"On held-out shares ({validation.shares:,}, from {validation.scheme}) the error is {ratio:.2f} "
            f'times that of "no change" and {to_average:.2f} times that of "past average". Below 1 is better.'
        )
    if ratio is None:
        yield "No prediction could be tested: there are too few waves, or no change between them."
    if TERMS_ALONE in alternatives:
        adds = "adds to them" if interaction else "adds nothing clear to them"
        yield f'The terms alone give {alternatives[TERMS_ALONE]:.2f} of "no change", so the kernel {adds}.'
    if found.p_value < 0.05 and not interaction and not moments.growth:
        yield "The fitted kernel is above zero, but it does not help to predict, so it may reflect other causes."
    if moments.growth:
        yield f"The variance of opinion grows by about {moments.growth:.0%} over the series; a kernel only shrinks it."
    if moments.drift:
        yield f"The mean drifts by about {moments.drift:.2f} standard deviations of opinion; a kernel cannot move it."
    if found.scatter is not None and found.scatter > 1.5:
        yield f"The polls scatter {found.scatter:.1f} times as much as sampling explains; the intervals allow for that."
    if suggested is not None:
        better = alternatives[suggested]
        yield f'Adding {suggested} ({option("terms", suggested)}) would bring the error to {better:.2f} of "no change".'
    elif moments.growth and "diffusion" in alternatives:
        yield f"Diffusion ({option('terms', 'diffusion')}) can describe spreading, but predicts no better."
    if interaction:
        yield "A kernel describes how the polls changed. It does not prove that people influenced each other."
