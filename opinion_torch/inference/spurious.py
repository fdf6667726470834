"""What a noisy first wave seems to tell about θ, and does not.

The derivatives J of a fit are taken at an estimate of the first wave. Its errors add a part N to the
information G = JᵀJ. With small samples that part is large, most of all at short distances, and the
estimate then varies by (G − N)⁻¹·G·(G − N)⁻¹, not by G⁻¹.
"""

import numpy as np
import torch
from torch import Tensor

from ..dynamics.linearize import linearize
from .densities import possible_shares
from .losses import Objective


def spurious_information(objective: Objective, extra_weights: Tensor, slopes: Tensor) -> np.ndarray:
    """N, from moving the first wave by one standard error along each axis of its doubt.

    `slopes` are those that `objective.reweigh(extra_weights)` has just returned.
    """
    cases, solver = objective.cases, objective.solver
    total = torch.zeros(slopes.shape[-1], slopes.shape[-1], dtype=torch.float64)
    for error in [] if objective.whitening is None else objective.whitening.first_wave_doubt().unbind(-1):
        f0 = cases.density(solver.grid, possible_shares(cases.first + error))
        _, moved = linearize(solver, f0, cases.elapsed, cases.thresholds, extra_weights=extra_weights)
        change = objective.weighted(moved.cpu() - slopes).flatten(0, 1)
        total += objective.count * change.T @ change
    return total.numpy()


def discounted(jacobian: np.ndarray, spurious: np.ndarray) -> np.ndarray:
    """J·G⁻¹·(G − N), whose information is the true one. A direction that is all noise keeps none."""
    if not (spurious.any() and jacobian.any()):
        return jacobian
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    inverse = right / np.maximum(singular, 1e-9 * singular[0])[:, None]
    share, axes = np.linalg.eigh(inverse @ spurious @ inverse.T)
    return left @ (axes * (1 - share.clip(0, 1))) @ (axes.T * singular) @ right
