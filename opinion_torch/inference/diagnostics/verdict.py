"""The evidence in plain words: does the model fit, do people interact, and which term would help?"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

from ..._devices import with_plain_torch_state
from ..._messages import option
from ..model import NOISE
from ..records import Fitted, Intervals, ModelCheck, Validation
from ..search.jobs import Jobs
from ..uncertainty.intervals import intervals
from ..uncertainty.nuisance import refitted_at
from .evidence import ANCHOR_ALONE, BAD_SCATTER, LEVEL, SMOOTHING, TERMS_ALONE, Evidence, gather
from .validation import validate
from .warnings import fewer_bins

KNOWN_NOISE = (
    0.5  # of the range thought possible; a wider interval for the noise's variance estimates nothing
)
FAINT = 1 / 3
NOTABLE_HEAP = 0.03
ANCHOR = "a pull toward one outside position"


@with_plain_torch_state
def check_model(result: Fitted, *, suggest: bool = True, executor: Executor | None = None) -> ModelCheck:
    """Judge the fit in plain words. It uses `result.intervals` and `result.validation`, or computes them.

    Args:
        result: a `FitResult`.
        suggest: whether to try each further term. That takes most of the time, and never changes the verdict.
        executor: runs the refits.

    Returns:
        A `ModelCheck`. `result` is left as it is.
    """
    found, held = (
        result.intervals or intervals(result),
        result.validation or validate(result, executor=executor),
    )
    return reach_verdict(result, found, held, Jobs(executor), suggest)


def reach_verdict(
    result: Fitted, found: Intervals, held: Validation, jobs: Jobs, suggest: bool = True
) -> ModelCheck:
    evidence = gather(result, found, held, jobs, suggest)
    parts = (
        _on_the_kernel(evidence, held),
        _on_the_shape(result, evidence),
        fewer_bins(result, found),
        _on_the_anchor(evidence),
        _on_the_model(evidence),
        _on_noise(result, found),
    )
    return ModelCheck(
        verdict=verdict(evidence),
        findings=[*(text for part in parts for text in part), *result.likelihood.assumptions(result.data)],
        interaction=evidence.interaction,
        fits=evidence.fits,
        mean_drifts=bool(evidence.moments.drift),
        variance_grows=bool(evidence.moments.growth),
        suggested_term=evidence.suggested_term,
        alternatives=evidence.alternatives,
    )


def verdict(evidence: Evidence) -> str:
    """One sentence, with the first reason that decided."""
    untested = " There is too little data to test a prediction." if evidence.ratio is None else ""
    if evidence.moments.growth:
        return (
            "The model does not fit: opinion spreads out over time, and a kernel can only draw it together."
        )
    if evidence.predicts_badly:
        return "The model does not fit: it predicts held-out polls worse than assuming no change."
    if evidence.interaction and untested:
        return (
            "Opinions draw together as if by interaction, but there is too little data to test a prediction."
        )
    if evidence.interaction:
        reason = "opinions draw together, and the kernel helps to predict held-out " + (
            "answers" if evidence.log_loss else "polls"
        )
        otherwise = "the kernel predicts held-out polls far better than its rivals"
        return f"There is evidence of interaction: {reason if evidence.draws_together else otherwise}."
    if evidence.draws_together and not evidence.told_from_anchor:
        better = ", which predicts them better" if evidence.loses_to_anchor else ""
        return (
            f"Opinions draw together, but interaction cannot be told apart from {ANCHOR}{better}.{untested}"
        )
    if not evidence.above_zero:
        reason = "noise alone could give a kernel this large"
    elif not evidence.helps:
        rival = "the extra terms alone" if TERMS_ALONE in evidence.alternatives else "assuming no change"
        reason = (
            f"the kernel predicts no better than {'the model without it' if evidence.log_loss else rival}"
        )
    elif evidence.decisive:
        reason = f"it cannot be told apart from {ANCHOR}"
    elif evidence.narrowing is None:
        reason = "these answers cannot show whether opinions draw together"
    else:
        reason = "opinions do not measurably draw together"
    return f"No evidence of interaction: {reason}.{untested}"


def _on_the_kernel(evidence: Evidence, held: Validation) -> Iterator[str]:
    ratio, to_average, trend = evidence.ratio, held.ratio_to_past_average, evidence.narrowing
    if ratio is None:
        yield "No prediction could be tested: there are too few waves, or no change between them."
    elif to_average is not None:
        average = (
            "" if math.isclose(ratio, to_average) else f' and {to_average:.2f} times that of "past average"'
        )
        yield (
            f"On held-out shares, which the fit did not see ({held.shares:,}, from {held.scheme}), the error is "
            f'{ratio:.2f} times that of "no change"{average}. Below 1 is better.'
        )
    if losses := evidence.log_loss:
        own, alone, averaging = (losses[name] for name in ("model", "no_interaction", "averaging"))
        yield (
            f"People's held-out answers have a log loss of {own:.3f} with the kernel and {alone:.3f} without. "
            f'"Averaging", a regression on the others\' mean, has {averaging:.3f}'
            + (", so it predicts better than this model." if averaging < own else ". Lower is better.")
        )
    elif TERMS_ALONE in evidence.alternatives:
        better = "better" if evidence.helps else "no better"
        yield f'The terms alone have {evidence.baseline:.2f} times the error of "no change"; the kernel does {better}.'
    if not evidence.above_zero:
        still = "Still, noise" if ratio is not None and evidence.helps else "Noise"
        yield f"{still} alone could give a kernel this large ({_p(evidence.intervals.p_value)})."
    if trend is not None and not evidence.moments.growth:
        change = f"{'falls' if trend.fall > 0 else 'rises'} by {abs(trend.fall):.0%} over the series"
        if trend.clear:
            yield f"The {trend.measure} {change} ({_p(trend.p_value)})."
        else:
            yield f"The {trend.measure} {change}, which is no clear narrowing."
    if evidence.fits and evidence.above_zero and not (evidence.draws_together or evidence.decisive):
        yield "The fitted kernel is above zero, but it may only smooth noise or stand in for other causes."


def _on_the_shape(result: Fitted, evidence: Evidence) -> Iterator[str]:
    found, axis = evidence.intervals, result.data.axis
    if not (evidence.fits and evidence.above_zero and (evidence.interaction or evidence.draws_together)):
        return
    places = [axis.describe_distance(edge) if axis else f"{edge:.3g}" for edge in found.edges]
    felt = [k for k, lower in enumerate(found.lower) if lower > 0]
    if (bound := found.parameters.get("bound")) and 0 < bound["lower"] <= bound["upper"] < found.edges[-1]:
        yield f"If θ is a step, as this kernel assumes, influence ends at a distance of {bound['value']:.3g}."
        return
    peaks = [
        min(FAINT * value, lower) * sure
        for value, lower, sure in zip(found.values, found.lower, found.determined)
    ]
    for k in range(1, len(found.values)):
        limit = max(peaks[:k])
        if found.upper[k] < limit and not any(found.lower[k:]):
            yield f"Influence ends, or nearly, at a distance of {places[k]}: there θ is under a third of its peak."
            return
    if not felt:
        yield "The data cannot tell at which distances people draw together. Go by the pull, and not by the bins."
        return
    reach = f"It reaches beyond a distance of {places[felt[-1]]}, and shows" if felt[-1] else "It shows"
    if found.p_flat is not None and found.p_flat > LEVEL:
        yield f"θ is flat as far as the data can tell: its ups and downs are within noise. {reach} no clear end."
    else:
        yield f"θ varies with distance. {reach} no clear end."


def _on_the_anchor(evidence: Evidence) -> Iterator[str]:
    if ANCHOR_ALONE in evidence.alternatives:
        yield (
            f"A rival explanation is an anchor: {ANCHOR}, as from news. In the kernel's place it has "
            f'{evidence.anchor:.2f} times the error of "no change".'
        )
    if not (evidence.draws_together and evidence.beyond_anchor):
        return
    if evidence.anchor_log_loss is not None:
        worse = "clearly worse" if evidence.moves_unlike_anchor else "not clearly worse"
        yield f"An anchor predicts people's answers {worse}, with a log loss of {evidence.anchor_log_loss:.3f}."
    if not evidence.told_from_anchor and evidence.differs_from_anchor:
        yield f"But beside an anchor, noise alone could give what the kernel adds ({_p(evidence.anchor_p_value)})."
    elif not evidence.told_from_anchor:
        yield (
            "An anchor could narrow opinion this much too, so it is not ruled out. It would move each "
            "population's mean toward it, and interaction moves none, so populations with different means help."
        )
        if evidence.beats_anchor and not evidence.log_loss:
            yield "The kernel predicts better than the anchor, but smoothing the first wave's noise could gain as much."
    elif evidence.misfit_to_anchor < SMOOTHING:
        yield (
            f"Over the whole series, the kernel's misfit (χ²) is {evidence.misfit_to_anchor:.2f} times the anchor's. "
            f"Under {SMOOTHING} counts as clearly better."
        )
    elif evidence.outdoes_anchor and not evidence.beats_anchor:
        yield f"But the variance falls by {evidence.beyond_anchor.fall:.0%} more than an anchor explains."


def _on_the_model(evidence: Evidence) -> Iterator[str]:
    (drift, growth), scatter, term = evidence.moments, evidence.intervals.scatter, evidence.suggested_term
    if growth:
        yield f"The variance of opinion grows by about {growth:.0%} over the series; a kernel only shrinks it."
    if drift:
        yield f"The mean drifts by about {drift:.2f} standard deviations of opinion; a kernel cannot move it."
    if scatter is not None and scatter > BAD_SCATTER:
        yield f"The polls scatter {scatter:.1f} times as much as sampling explains; the intervals allow for that."
    elif scatter is not None and evidence.fits and not drift:
        yield f"The model fits: the polls scatter around it {scatter:.1f} times as much as sampling explains."
    if term is not None:
        errors = f"from {evidence.ratio:.3f} to about {evidence.alternatives[term]:.3f}"
        yield f'Adding {term} ({option("terms", term)}) would bring the error {errors} of "no change".'
    elif growth and "diffusion" in evidence.alternatives:
        yield f"Diffusion ({option('terms', 'diffusion')}) can describe spreading, but does not predict clearly better."
    if evidence.interaction:
        yield "A kernel describes how the polls changed. It does not prove that people influenced each other."


def _on_noise(result: Fitted, found: Intervals) -> Iterator[str]:
    response, noise = result._response, found.response_noise
    if response is None or noise is None:
        yield "Answers are taken to have no error. Any that they have makes θ look smaller at short distances."
        return
    low, high = noise["lower"], noise["upper"]
    vague = high**2 - low**2 > KNOWN_NOISE * response.most.item()
    if response.assumed or vague:
        noisiest = refitted_at(result, NOISE, high**2).kernel.averages(found.edges).tolist()
        there, here = (
            ", ".join(f"{round(rate, 10):.2g}" for rate in part) for part in (noisiest, found.values)
        )
        how = (
            "cannot be estimated from this data, so none is assumed"
            if response.assumed
            else "is poorly known"
        )
        yield (
            f"The response noise (the error in an answer) {how}. The intervals allow for an SD from {low:.2g} to "
            f"{high:.2g}; at {high:.2g}, θ would be {there} in place of {here}. "
            f"If you know the SD, give {option.response_noise}."
        )
    elif not response.variance.requires_grad:
        yield f"Each answer is taken to have an error with the SD {response.sd:.3g}, as given."
    elif response.heaped > NOTABLE_HEAP:
        yield f"The fit allows for {response.heaped.item():.0%} of answers going to the midpoint whatever the opinion."


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
