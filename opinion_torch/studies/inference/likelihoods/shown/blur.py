"""How far errors in the first answer can bias a kernel that is fitted to moves.

Such an error puts a trial at the wrong distance, which blurs neighbouring bins into each other. The moves do not say
how large it is, but they bound it. The correction is the method of moments for errors in variables: it finds the
kernel whose moves, seen through that much error, would give the regression that was found.
"""

import numpy as np

from ...observed.trials import Trials
from ...robust import RANK_TOLERANCE

NEAREST = 0.2  # of the trials. Those with the nearest advice show how much answers scatter by themselves.
NODES = 6  # The error is integrated out by Gauss–Hermite quadrature.


def blur(moves: Trials, edges: list[float]) -> np.ndarray:
    """(bins,), the bias of θ if all the scatter of the moves at short distances is error in the two answers."""
    kept = moves.measured
    root, gaps = np.sqrt(moves.weight[kept]), np.abs(moves.gap[kept])

    def columns(error: float) -> np.ndarray:
        seen = moves.changed(before=moves.before + error)
        return np.column_stack([seen.gaps_by_distance(edges) * seen.duration[:, None], seen.controls])

    exact = columns(0.0)
    regression = moves.regression(exact[:, : len(edges) - 1])
    true, target = regression.design, regression.target
    found = np.linalg.lstsq(true, target, rcond=RANK_TOLERANCE)[0]
    near = gaps <= np.quantile(gaps, NEAREST) + RANK_TOLERANCE
    sd = np.sqrt(np.square(target - true @ found)[near].sum() / np.square(root[near]).sum() / 2)

    # A move seems shorter by the error, so the normal equations are seenᵀ·(true·corrected − error − seen·found) = 0.
    matrix, vector = np.zeros((len(found), len(found))), np.zeros(len(found))
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(NODES)):
        # People err independently, so the constant of a question takes up none of their errors.
        seen = true + root[:, None] * (columns(sd * node) - exact)[kept]
        matrix += weight * seen.T @ true
        vector += weight * seen.T @ ((seen - true) @ found + root * sd * node)
    return -np.linalg.lstsq(matrix, vector, rcond=RANK_TOLERANCE)[0][: len(edges) - 1]
