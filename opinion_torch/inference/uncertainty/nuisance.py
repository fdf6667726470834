"""What not knowing the response noise, the compromise or the form of the start does to the intervals.

θ follows each of them along a curve that one tangent misses, so the fit is linearised again at the far ends.
"""

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np

from ...grid import regrid
from ..model import COMPROMISE, NOISE, PACE, finer
from ..records import Fitted
from .linearised import USUAL_LEVEL, LinearisedFit, refitted

NEAR = 0.05  # of a parameter's range: within this, one linearisation serves
PLAUSIBLE = (
    6.0  # χ² over the least; more than 3.84, because a local minimum may lie between two points of the walk
)
# A bin trades against the noise if that widens its interval this many times, to over this part of the kernel's
# height and this many meetings in the whole series.
WIDENED, WIDE, FEW_MEETINGS = 1.5, 0.2, 0.75
GUESSED = 2  # answers
FAST_PACE = 2.0
LEANS = (-3.0, 3.0)  # each moves the mean of an end answer by about a fifth of its width
BLURRED = 3  # SDs of the noise


def other_fits(result: Fitted, local: LinearisedFit) -> list[LinearisedFit]:
    """At each far end of the two ranges, and under other guesses of the pace, the grid and the start."""
    model, response, others = result._model, result._response, []
    if response is not None:
        own, ends = response.variance.item(), [response.most.item()]
        if model.fits(NOISE) and not result.likelihood.profiles_nuisance:
            ends = [own]
        elif model.fits(NOISE):
            ends = [value for value, rise in result._profiles.get(NOISE, []) if rise <= PLAUSIBLE]
            ends += local.limits(local.columns_of(NOISE), local.bin_columns, USUAL_LEVEL).ravel().tolist()
        far = {end for end in (min(ends), max(ends)) if abs(end - own) > NEAR * response.most.item()}
        others += [refitted_at(result, NOISE, end) for end in sorted(far)]
    if COMPROMISE in result._profiles:
        ends = compromise_limits(result, local, USUAL_LEVEL)
        others += [
            refitted_at(result, COMPROMISE, end) for end in ends if abs(end - result.compromise) > NEAR / 2
        ]
    # A fast later pace scales the first step's rates down, and their intervals with them.
    paces = local.columns_of(PACE)
    if (
        paces
        and (
            (local.point[paces] > FAST_PACE) & (local.limits(paces, local.bin_columns, USUAL_LEVEL)[0] <= 1)
        ).any()
    ):
        others.append(refitted_at(result, PACE, 1.0))
    # The cells blur opinion a little, which the fit takes for noise or a compromise.
    if is_approximate(result) and result.likelihood.profiles_nuisance:
        solver = model.copy(grid=finer(result.solver.grid), max_work=16 * result.solver.max_work).solver
        others.append(replace(result, solver=solver, initial=regrid(result.initial, solver.grid)))
    if response is not None and result.likelihood.guesses_ends(result.data):
        for lean in LEANS:
            leant = deepcopy(response)
            leant.lean = lean
            others.append(replace(result, _response=leant))
    return [LinearisedFit(other, most_error_models=1) for other in others]


def is_approximate(result: Fitted) -> bool:
    """Whether the fit reads noise or a compromise from the fine form of the answers, on a grid that it chose."""
    model = result._model
    return result.data.grid is None and (
        model.fits(COMPROMISE) or not (model.response is None or model.response.exact)
    )


def refitted_at(result: Fitted, name: str, value: float) -> Fitted:
    """The best fit with that parameter at the value. It is still trainable if it was."""
    other = refitted(result, result._model.fixing(name, value))
    other._model.get_parameter(name).requires_grad_(result._model.fits(name))
    return other


def compromise_limits(result: Fitted, local: LinearisedFit, level: float) -> list[float]:
    """Where its profile crosses the limit. The root of χ² is nearly straight between the points of the walk."""
    values, rises = np.transpose(result._profiles[COMPROMISE])
    scatter = local.quadratic(local.error_models[0], local.bin_columns)[1]
    # The walk's χ² already allows for the residuals' size, but not for their lasting from wave to wave.
    size = max(scatter.ratio, float(local.error_models[0].at_least_one))
    limit = scatter.critical_values(level)[local.bin_columns.index(local.columns_of(COMPROMISE)[0])] / size
    fine = np.union1d(values, np.linspace(values[0], values[-1], 2001))
    inside = np.r_[fine[np.interp(fine, values, np.sqrt(rises)) ** 2 <= limit], result.compromise]
    return [float(inside.min()), float(inside.max())]


def trades_against_noise(local: LinearisedFit, margin: np.ndarray, height: float) -> np.ndarray:
    """For each bin, whether its `margin` is wide mainly because the noise is not known."""
    known = [column for column in local.bin_columns if column not in local.columns_of("response.")]
    alone = np.abs(
        local.limits(local.bins, known, USUAL_LEVEL) - (local.point * local.scale)[local.bins]
    ).max(0)
    wide = (margin > WIDENED * alone) & (margin > max(WIDE * height, FEW_MEETINGS / local.scales.horizon))
    # Within a few SDs the two look so alike that a narrow interval may only be that of the wrong local minimum.
    blurred = (
        NOISE in local.result._profiles and np.array(local.edges[1:]) < BLURRED * local.result.response_noise
    )
    return wide | blurred


def within_answers(local: LinearisedFit) -> np.ndarray:
    """For each bin, whether it is so short that it is read mostly from the guessed form within wide answers."""
    data = local.result.data
    width = local.scales.span / (float(data.thresholds.isfinite().sum(1).median()) + 1)
    short = np.array(local.edges[1:]) < (GUESSED + 1e-9) * width
    return short & local.result.likelihood.guesses_ends(data)


def noise_limits(result: Fitted, variance: dict[str, float] | None) -> dict[str, float]:
    """The SD with its limits: from those of the `variance` if that was fitted, else over what is thought possible."""
    if variance is None:
        sd = result.response_noise
        return {
            "value": sd,
            "lower": sd,
            "upper": math.sqrt(result._response.most) if result._response else sd,
        }
    upper = variance["upper"] + result.likelihood.hidden_noise * result.solver.grid.dx**2
    return {name: math.sqrt(value) for name, value in (variance | {"upper": upper}).items()}
