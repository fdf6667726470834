"""How far errors in the first answer can bias a kernel that is fitted to moves.

Such an error puts a trial at the wrong distance, which blurs neighbouring bins into each other. The moves do not say
how large it is, but they bound it. The correction is the method of moments for errors in variables: it finds the
kernel whose moves, seen through that much error, would give the regression that was found.
"""

import numpy as np

from ...observed.moves import Moves
from ...robust import RANK_TOLERANCE

NEAREST = (
    0.2  # This part of the trials, with the nearest advice, shows how much answers scatter by themselves.
)
NODES = 6  # The error is integrated out by Gauss–Hermite quadrature.


def blur(moves: Moves, edges: list[float]) -> np.ndarray:
    """(bins,), the bias of θ if all the scatter of the moves at short distances is error in the two answers."""
    kept = moves.measured
    root, gaps = np.sqrt(moves.weight[kept]), np.abs(moves.gap[kept])

    def design(error: float) -> np.ndarray:
        seen = moves.misreported(error)
        in_bins = seen.gaps_by_distance(edges) * seen.duration[:, None]
        return root[:, None] * np.column_stack([in_bins, seen.alone])[kept]

    true, target = design(0.0), root * moves.move[kept]
    found = np.linalg.lstsq(true, target, rcond=RANK_TOLERANCE)[0]
    near = gaps <= np.quantile(gaps, NEAREST) + RANK_TOLERANCE
    sd = np.sqrt(np.square(target - true @ found)[near].sum() / np.square(root[near]).sum() / 2)

    # A move seems shorter by the error, so the normal equations are seenᵀ·(true·corrected − error − seen·found) = 0.
    matrix, vector = np.zeros((len(found), len(found))), np.zeros(len(found))
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(NODES)):
        seen = design(sd * node)
        matrix += weight * seen.T @ true
        vector += weight * seen.T @ ((seen - true) @ found + root * sd * node)
    return -np.linalg.lstsq(matrix, vector, rcond=RANK_TOLERANCE)[0][: len(edges) - 1]
