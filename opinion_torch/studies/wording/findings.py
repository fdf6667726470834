"""The evidence in plain words: does the model fit, do people draw together, and toward whom?"""

import math
from collections.abc import Iterator

import numpy as np

from ..._support.messages import ON_COMMAND_LINE, option
from ...kernels.piecewise import PiecewiseConstantKernel
from ..inference.diagnostics.evidence import Evidence
from ..inference.diagnostics.moments import spreads_out
from ..inference.likelihoods import FreshSamples, PanelCounts
from ..inference.likelihoods.base import ANCHOR_ALONE, NO_CHANGE, NO_INTERACTION, ONE_WEIGHT, TERMS_ALONE
from ..inference.observed.trials import moves_of
from ..inference.records import Fitted, Intervals, Validation
from ..inference.robust import LEVEL
from ..inference.shape import contradicted
from . import advice
from .numbers import decimal, distance, distances, interval, number, p_value, percent, time_unit, with_limits

ANCHOR = "a pull toward one outside position"
RIVALS = {
    NO_CHANGE: "assuming no change",
    NO_INTERACTION: "the model without it",
    TERMS_ALONE: "the extra terms alone",
    ANCHOR_ALONE: f"an anchor ({ANCHOR}, as from news)",
    ONE_WEIGHT: "one weight for all distances",
}


def verdict(evidence: Evidence, fitted_to: str) -> str:
    """The conclusion, with the first reason that decided it. `fitted_to` is that of the likelihood."""
    held_out, fall = "polls" if fitted_to == "shares" else fitted_to, evidence.observed.spread_fall
    if evidence.influence:
        return advice.verdict(evidence.influence, evidence.observed)
    if evidence.moments.growth or spreads_out(evidence.observed):
        lead = "The model does not fit: opinion" if evidence.moments.growth else "Opinion"
        size = f", by {with_limits(fall, percent, -1)}" if fall else ""
        return f"{lead} spreads out{size}, and a kernel can only draw it together."
    if evidence.predicts_badly:
        return "The model does not fit: it predicts held-out polls worse than assuming no change."
    untested = "" if evidence.gains else " There is too little data to test a prediction."
    if evidence.draws_together is False:
        return f"No evidence of interaction: opinions do not measurably draw together.{untested}"
    seen = "Opinions draw together"
    if untested:
        lead = f"{seen}, but there" if evidence.draws_together else "There"
        return (
            f"{lead} is too little data to test a prediction, and so to tell interaction from other causes."
        )
    if evidence.interaction:
        seen = seen if evidence.draws_together else "The shares change"
        return (
            f"{seen} as they would by interaction, and the kernel predicts held-out {held_out} better than its "
            "rivals."
        )
    if evidence.draws_together and ANCHOR_ALONE in evidence.unbeaten:
        better = ", which predicts them better" if evidence.gains[ANCHOR_ALONE].sign() < 0 else ""
        return f"{seen}, but interaction cannot be told apart from {ANCHOR}{better}."
    rival = RIVALS[evidence.unbeaten[0]]
    if evidence.draws_together:
        return f"{seen}, but the kernel predicts held-out {held_out} no better than {rival}."
    return f"No evidence of interaction: the kernel predicts no better than {rival}."


def findings(result: Fitted, evidence: Evidence, found: Intervals, held: Validation) -> list[str]:
    """What the verdict rests on, and what a reader of the kernel should know, in a sentence or two each."""
    if result._saw_nothing:
        return []
    if evidence.influence:
        texts = advice.findings(evidence.influence, evidence.observed, result.data)
        return [*texts, *_on_the_bound(evidence, found), *_on_predictions(result, evidence, held)]
    parts = (
        _on_the_shape(result, evidence, found),
        _on_predictions(result, evidence, held),
        _on_the_size(result, evidence, found),
        fewer_bins(result, found),
        _on_the_model(result, evidence, found, held),
        _on_answers(result, found),
        _on_assumptions(result),
    )
    return [text for part in parts for text in part]


def fewer_bins(result: Fitted, limits: Intervals) -> list[str]:
    """Advice where far bins with no upper limit leave the pull open."""
    known = np.flatnonzero(np.isfinite(limits.upper))
    usual = max(result.pull, 1 / result._scales.horizon)
    is_open = (
        limits.pull and limits.pull["upper"] > 3 * usual and len(known) and known[-1] < len(limits.upper) - 1
    )
    if not (is_open and isinstance(result.kernel, PiecewiseConstantKernel)):
        return []
    edges = [float(f"{edge:.4g}") for edge in (*limits.edges[: known[-1] + 1], limits.edges[-1])]
    cure = option("edges", [f"{edge:g}" for edge in edges]) if ON_COMMAND_LINE.get() else f"the edges {edges}"
    return [
        f"The data says little of θ beyond a distance of {limits.edges[known[-1] + 1]:.4g}, which leaves the pull's "
        f"upper limit open. Fit fewer bins, with {cure}."
    ]


def _on_the_shape(result: Fitted, evidence: Evidence, found: Intervals) -> Iterator[str]:
    shape, data = evidence.shape, result.data
    basis = "" if evidence.observed.weights else " Nobody is followed, so this rests on the model alone."
    where = distance(data, shape.distance or 0)
    if shape.repels:
        yield (
            f"People move away from those who are further than {where} from them. A kernel is never negative, so "
            "θ cannot show that; go by the weights."
        )
    elif shape.name == "ends":
        yield (
            f"Influence ends, or nearly, at a distance of {where}: from there on it is under a third of the nearer "
            f"influence.{basis}"
        )
        yield from _on_the_bound(evidence, found)
    elif shape.name == "varies":
        yield f"Influence varies with distance, and shows no clear end.{basis}"
    elif shape.name == "flat":
        yield f"Influence is flat as far as the data can tell, so do not read the ups and downs of θ.{basis}"
    elif evidence.draws_together and len(found.values) > 1:
        yield "The data cannot tell how influence depends on distance, so do not read the ups and downs of θ."
        if evidence.observed.weights:
            yield (
                "Weights that differ are not enough for a shape, since noisy answers and people who hold firm at "
                "the ends of the scale make them differ too."
            )
    missed = contradicted(data, found.edges, *map(np.array, (found.values, found.lower, found.upper)))
    if ranges := [distances(data, *found.edges[k : k + 2]) for k in np.flatnonzero(missed)]:
        yield (
            f"At the distances {', '.join(ranges)}, θ disagrees with the measured weights, so it is not determined "
            "there."
        )


def _on_the_bound(evidence: Evidence, found: Intervals) -> Iterator[str]:
    if evidence.shape.name == "ends" and (bound := found.parameters.get("bound")):
        yield f"If θ is a step, as this kernel assumes, the step is at {with_limits(bound, number)}."


def _on_predictions(result: Fitted, evidence: Evidence, held: Validation) -> Iterator[str]:
    ratio, what = held.ratio_to_no_change, "moves" if result.likelihood.fitted_to == "moves" else "shares"
    if ratio is None:
        yield "No prediction could be tested: there is too little data, or no change in it."
        return
    others = {'"past average"': held.ratio_to_past_average, RIVALS[ONE_WEIGHT]: held.ratio_to_one_weight}
    more = "".join(
        f" and {value:.2f} times that of {name}"
        for name, value in others.items()
        if value and not math.isclose(value, ratio)
    )
    yield (
        f"On held-out {what}, which the fit did not see ({held.shares:,}, from {held.scheme}), the error is "
        f'{ratio:.2f} times that of "no change"{more}. Below 1 is better.'
    )
    if losses := held.log_loss:
        own, alone, averaging = (losses[name] for name in ("model", "no_interaction", "averaging"))
        yield (
            f"People's held-out answers have a log loss of {own:.3f} with the kernel and {alone:.3f} without. "
            f'"Averaging", a regression on the others\' mean, has {averaging:.3f}'
            + (", so it predicts better than this model." if averaging < own else ". Lower is better.")
        )
    margins = [
        f"{abs(gain.value) / gain.error:.1f} standard errors {'better' if gain.value > 0 else 'worse'} than "
        f"{RIVALS[name]}"
        for name, gain in evidence.gains.items()
        if 0 < gain.error < math.inf
    ]
    if margins and evidence.draws_together is not False and not evidence.influence:
        yield f"On the same held-out data the kernel is {'; '.join(margins)}. It has to be better by more than one."
    if evidence.draws_together and ANCHOR_ALONE in evidence.unbeaten:
        yield (
            "An anchor moves each population's mean toward it and interaction moves none. To tell them apart takes "
            "large samples of populations whose means are far apart."
        )
    if evidence.interaction and what == "shares":
        yield (
            "That does not show the cause: groups that each drift toward an answer of their own look the same. "
            f"Only a control arm ({option.compare}) or advice that chance assigned ({option.shown}) can show it."
        )


def _on_the_size(result: Fitted, evidence: Evidence, found: Intervals) -> Iterator[str]:
    if found.p_value >= 1 - LEVEL:
        yield f"Noise alone could give a kernel this large ({p_value(found.p_value)})."
    gap, pull, moves = evidence.observed.gap_closed, found.pull, moves_of(result.data)
    if not (gap and pull and moves):
        return
    step = float(np.median(moves.duration[moves.wave == 0]))
    value, low, high = (-math.expm1(-pull[end] * step) for end in ("value", "lower", "upper"))
    if low > gap["upper"] or high < gap["lower"]:
        rate = (
            f", which is a rate of {-math.log1p(-gap['value']) / step:.2g} per {time_unit(result.data)}"
            if gap["value"] < 1
            else ""
        )
        yield (
            f"The pull and the gap closed disagree. The pull would close {decimal(value)} "
            f"({interval(low, high, decimal)}) "
            f"of the gap in the first step, but people closed {decimal(gap['value'])}{rate}. The pull counts only "
            "meetings in pairs; the gap closed also counts copying, jumping alone and the return of a stray answer."
        )


def _on_the_model(result: Fitted, evidence: Evidence, found: Intervals, held: Validation) -> Iterator[str]:
    (drift, growth), scatter, term = evidence.moments, found.scatter, evidence.suggested_term
    if drift:
        yield f"The mean drifts by about {drift:.2f} standard deviations of opinion; a kernel cannot move it."
    if scatter is not None:
        allowed = "; the intervals allow for that" if round(scatter, 1) > 1 else ""
        yield f"The polls scatter around the model {scatter:.1f} times as much as sampling explains{allowed}."
    if term is not None:
        errors = f"from {held.ratio_to_no_change:.3f} to about {evidence.alternatives[term]:.3f}"
        yield f'Adding {term} ({option("terms", term)}) would bring the error {errors} of "no change".'
    elif growth and "diffusion" in evidence.alternatives:
        yield f"Diffusion ({option('terms', 'diffusion')}) can describe spreading, but does not predict clearly better."
    if (revision := result._revision) is not None:
        copies = revision.redraws.item()
        jumps = revision.rate.item()
        per = f"times per {time_unit(result.data)}"
        size = f"by {revision.shift.item():+.2g} give or take {revision.sd(result.solver.grid).item():.2g}"
        ways = [f"copies a groupmate's opinion {copies:.2g} {per}"] * (copies > 0)
        ways += [f"jumps alone {jumps:.2g} {per}, {size}"] * (jumps > 0)
        if ways:
            yield f"In the fit, besides meeting others, a person {', and '.join(ways)}."


def _on_answers(result: Fitted, found: Intervals) -> Iterator[str]:
    response, noise = result._response, found.response_noise
    if response is None or noise is None:
        yield "Answers are taken to have no error. Any that they have makes θ look smaller at short distances."
        return
    if response.assumed:
        yield (
            "The response noise (the error in an answer) cannot be estimated from this data, so none is assumed. "
            f"The intervals allow for an SD of up to {noise['upper']:.2g}. If you know it, give "
            f"{option.response_noise}."
        )
    elif not response.variance.requires_grad:
        yield f"Each answer is taken to have an error with the SD {response.sd:.3g}, as given."
    shares = {"to the midpoint": response.heaped.item(), "to a tenth of the scale": response.rounded.item()}
    if rounded := [f"{share:.0%} {how}" for how, share in shares.items() if share > 0.03]:
        yield f"The fit allows for answers that are rounded: {' and '.join(rounded)}."


def _on_assumptions(result: Fitted) -> Iterator[str]:
    if result.likelihood.fitted_to == "answers":
        yield f"Each person is followed from wave to wave. To fit the shares alone, give {option('links', False)}."
    elif isinstance(result.likelihood, PanelCounts):
        yield (
            "The same people are taken to answer every wave. If each is a fresh sample, give "
            f"{option('panel', False)}."
        )
    elif isinstance(result.likelihood, FreshSamples) and result.data.sizes is not None:
        yield (
            "Each wave is taken as a fresh sample. If the same people answer every wave, give "
            f"{option('panel', True)}."
        )
