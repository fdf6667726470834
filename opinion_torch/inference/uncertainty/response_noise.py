"""What not knowing the response noise does to the kernel's intervals."""

import math
from dataclasses import replace

import numpy as np

from ...grid import regrid
from ..model import finer
from ..records import Fitted
from .linearised import USUAL_LEVEL, LinearisedFit, refitted

NEAR = 0.05  # of the largest variance: within this, one linearisation serves
# A bin trades against the noise if that widens its interval this many times, to over this part of the kernel's height.
WIDENED, WIDE = 1.5, 1 / 3


def at_other_noises(result: Fitted, local: LinearisedFit) -> list[LinearisedFit]:
    """Refits at each far end of the noise's range, since θ follows it along a curve that one tangent misses."""
    response = result._response
    if response is None:
        return []
    own, most = response.variance.item(), response.most.item()
    ends = np.array([own, most])
    if response.variance.requires_grad:
        tangent = local.limits(local.response_columns[:1], local.bin_columns, USUAL_LEVEL)
        ends = np.r_[tangent.ravel(), response.plausible.cpu()]
    others = [
        at_noise(result, end) for end in (np.nanmin(ends), np.nanmax(ends)) if abs(end - own) > NEAR * most
    ]
    return [LinearisedFit(other, most_accounts=1) for other in [*others, *_on_finer_grid(result)]]


def _on_finer_grid(result: Fitted) -> list[Fitted]:
    """The cells blur opinion a little, which a fit takes for noise. Unless the data came with its grid."""
    if result.data.grid is not None or result._response is None or result._response.exact:
        return []
    solver = result._model.copy(grid=finer(result.solver.grid), max_work=16 * result.solver.max_work).solver
    return [replace(result, solver=solver, initial=regrid(result.initial, solver.grid))]


def at_noise(result: Fitted, variance: float) -> Fitted:
    """The best fit with the response noise at this variance. It is still trainable if it was."""
    model, name = result._model.copy(), "response.variance"
    model.get_parameter(name).requires_grad_(False).fill_(variance)
    other = refitted(result, model)
    other._model.get_parameter(name).requires_grad_(result._model.get_parameter(name).requires_grad)
    return other


def trades_against_noise(local: LinearisedFit, margin: np.ndarray, height: float) -> np.ndarray:
    """For each bin, whether its `margin` is wide mainly because the noise is not known."""
    bins, known = (
        local.bin_columns[: len(margin)],
        [c for c in local.bin_columns if c not in local.response_columns],
    )
    alone = np.abs(local.limits(bins, known, USUAL_LEVEL) - (local.point * local.scale)[bins]).max(0)
    return (margin > WIDENED * alone) & (margin > max(WIDE * height, 1 / local.scales.horizon))


def noise_limits(result: Fitted, variance: dict[str, float] | None) -> dict[str, float]:
    """The SD with its limits: from those of the `variance` if that was fitted, else over what is thought possible."""
    if variance is None:
        sd = result.response_noise
        return {
            "value": sd,
            "lower": sd,
            "upper": math.sqrt(result._response.most) if result._response else sd,
        }
    return {name: math.sqrt(value) for name, value in variance.items()}
