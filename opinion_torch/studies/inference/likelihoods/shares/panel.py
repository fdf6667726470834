"""How to tell from counts alone that the same people answered every wave."""

import numpy as np
from scipy import stats

from .....training.data.observations import Observations
from ...densities import answer_shares

SMOOTH_DEGREE = 2  # real change is mostly in the mean and the spread, so those are left out
SMOOTHER, SIGNIFICANCE = 0.85, 0.01  # a panel's χ² is under this part of a fresh sample's, at this level


def looks_like_panel(data: Observations) -> bool:
    """Whether the answers change clearly less from wave to wave than they would in fresh samples."""
    if data.sizes is None:
        return False
    chi_square = degrees = overlapping = 0.0
    for shares, thresholds, times, sizes in zip(data.shares, data.thresholds, data.times, data.sizes):
        shares = shares[:, thresholds.isfinite()]
        whole = shares.isfinite().all(1)
        parts = [part.numpy() for part in (answer_shares(shares[whole]), times[whole], sizes[whole])]
        width = min(3, len(parts[0]))
        windows = len(parts[0]) - width + 1 if width > 1 else 0
        for first in range(windows):
            roughness, count = _roughness(*(part[first : first + width] for part in parts))
            chi_square, degrees = chi_square + roughness, degrees + count
            overlapping += count * (2 - 1 / windows)  # windows that share waves up to double the variance
    if not degrees:
        return False
    ratio, independent = chi_square / degrees, degrees**2 / overlapping
    return bool(ratio < SMOOTHER and stats.chi2.cdf(ratio * independent, independent) < SIGNIFICANCE)


def _roughness(answers: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> tuple[float, int]:
    """Pearson's χ² and its degrees of freedom, for the step between two waves or the bend through three."""
    contrast = np.array([1, -1]) if len(times) == 2 else np.roll(times, 1) - np.roll(times, -1)
    pooled = sizes @ answers / sizes.sum()
    given = np.flatnonzero(pooled > 1e-9)
    root = np.sqrt(pooled[given])
    scores = (contrast @ answers)[given] / root / np.sqrt((contrast**2 / sizes).sum())
    smooth = root[:, None] * np.vander(given, min(SMOOTH_DEGREE, (len(given) - 1) // 2) + 1)
    rough = scores - smooth @ np.linalg.lstsq(smooth, scores, rcond=None)[0]
    return float(rough @ rough), len(given) - smooth.shape[1]
