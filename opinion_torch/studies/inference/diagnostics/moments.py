"""Whether the mean drifts or the spread grows: two things that the kernel cannot make them do."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from ....training.data.densities import completed, wave_sizes
from ..densities import answer_moments
from ..observed.measures import Observed
from ..observed.spread import spread_fall
from ..records import Fitted
from ..response import View

# A change this small does not matter, whether of the mean in SDs of opinion or of the spread relative to itself.
NEGLIGIBLE = 0.02
DRIFT_SIGNIFICANCE = 0.01


class Moments(NamedTuple):
    """`drift` is in standard deviations of opinion, and `growth` is the relative rise in the spread.

    Each is 0 unless it is beyond noise, beyond what the fitted model does, and large enough to matter.
    """

    drift: float
    growth: float


def spreads_out(observed: Observed) -> bool:
    """Return whether the spread of opinion clearly grew, by enough to matter."""
    return observed.spread_fall is not None and observed.spread_fall["upper"] < -NEGLIGIBLE


@torch.no_grad()
def unexplained_moments(result: Fitted, observed: Observed) -> Moments:
    """Compare the data with the fitted run. Both are coarsened to the same answers, so coarse answers do no harm."""
    data, (shares, thresholds) = result.data, completed(result.data)
    run = result._model.from_start(result.initial, data, (data.times - data.start[:, None]).nan_to_num(0.0))
    fitted = View(result.solver.grid, thresholds, result._response).shares(run)

    sizes = np.where(data.times.isfinite(), wave_sizes(data), 0.0)
    mean, variance = answer_moments(shares, data)
    miss = mean - answer_moments(fitted, data)[0]
    miss = miss - np.average(miss, axis=1, weights=sizes, keepdims=True)
    # One variance serves all populations, since a small one may have none of its own.
    spread = max(np.average(variance, weights=sizes), 1e-6 * (data.scale[1] - data.scale[0]) ** 2)
    chi_square, degrees = (sizes * miss**2).sum() / spread, max(1, int((data.waves - 1).sum()))
    drift = float(np.sqrt(max(chi_square - degrees, 0) / sizes.sum()))
    drifts = stats.chi2.sf(chi_square, degrees) < DRIFT_SIGNIFICANCE and drift > NEGLIGIBLE

    fall, expected = observed.spread_fall, spread_fall(data, fitted)
    if fall is None or expected is None or fall["upper"] >= min(expected.value, 0) - NEGLIGIBLE:
        return Moments(drift * bool(drifts), 0.0)
    return Moments(drift * bool(drifts), -fall["value"])
