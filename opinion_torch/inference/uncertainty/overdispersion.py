"""How much more the data scatters than sampling noise explains, and what that does to each estimate."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..likelihoods.base import MANY_GROUPS

LEVEL = 0.01  # at which scatter counts as more than sampling noise
MOST_LAG = 0.95  # a correlation from wave to wave of 1 would leave no information at all


class Dispersion(NamedTuple):
    """`factor` multiplies the variance of each estimate, and is itself known to `degrees_of_freedom`."""

    ratio: float
    factor: np.ndarray
    degrees_of_freedom: float

    def critical_values(self, level: float) -> np.ndarray:
        """For each estimate, the rise in χ² at which its interval ends."""
        return stats.t.ppf((1 + level) / 2, self.degrees_of_freedom) ** 2 * self.factor


def estimate_dispersion(
    residuals: np.ndarray,
    jacobian: np.ndarray,
    seen: np.ndarray,
    groups: np.ndarray,
    at_least_one: bool,
    wanted: np.ndarray,
) -> Dispersion:
    """From whitened residuals (rows, waves, thresholds) and their derivatives (..., parameters).

    `groups` (rows, waves) numbers the sets of residuals that are independent, such as the populations.
    The estimates are the combinations `wanted` (parameters, estimates).
    """
    count = jacobian.shape[-1]
    by_share, jacobian = jacobian, jacobian.reshape(-1, count)
    degrees = int(seen.sum()) - np.linalg.matrix_rank(jacobian)
    if degrees < 1:  # the fit can match any data, so only known sizes say anything of the noise
        return Dispersion(1.0, np.full(wanted.shape[1], 1.0 if at_least_one else np.inf), 1e6)
    ratio = max(float(np.square(residuals).sum() / degrees), 1e-12)  # no solver is more exact than that
    if at_least_one and stats.chi2.sf(ratio * degrees, degrees) > LEVEL:
        return Dispersion(ratio, np.full(wanted.shape[1], max(ratio, 1.0)), 1e6)

    # Beyond sampling noise the residuals are real movement, which lasts from wave to wave.
    earlier, later = residuals[:, :-1], residuals[:, 1:]
    lag = float(np.clip((earlier * later).sum() / (np.square(residuals).sum() or 1.0), 0, MOST_LAG))
    factor = np.full(wanted.shape[1], ratio * (1 + lag) / (1 - lag))
    number = len(np.unique(groups[seen.any(-1)]))
    if number < MANY_GROUPS:
        return Dispersion(ratio, factor, degrees)
    # With enough groups, how much they disagree on each parameter is the more direct measure.
    scores = np.zeros((groups.max() + 1, count))
    np.add.at(scores, groups, np.einsum("rwt,rwtp->rwp", residuals, by_share))
    inverse = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True)
    sandwich = np.square(scores @ inverse @ wanted).sum(0) * number / (number - 1)
    return Dispersion(
        ratio,
        np.maximum(factor, sandwich / np.maximum(np.diag(wanted.T @ inverse @ wanted), 1e-300)),
        number - 1,
    )
