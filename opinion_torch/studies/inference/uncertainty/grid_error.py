"""How much a fit owes to its grid."""

import numpy as np
import torch

from ..model import Model, is_network, trainable
from ..records import Fitted
from ..search.starts import Search

ROUNDING = 1e-20  # A squared error this small is rounding in the shares.


def refitted_on_finer_grid(result: Fitted) -> Model:
    """Return the model after three steps of a refit on twice the cells, put back on its own grid."""
    model = result._model.refined()
    found = Search(result._problem.refit(1, template=model, max_iterations=3)).resume(model.vector())
    return result._model.copy(found.model.vector())


@torch.no_grad()
def absorbed_error(result: Fitted) -> float:
    """Return the χ² of the grid's own error if the misfit is below it, so that the fit may have absorbed it; else 0."""
    objective = result.likelihood.objective(result._model.copy(), result.data)
    misfit = objective.misfit()
    # Only the grid that made the data can match it to rounding with fewer parameters than shares.
    same_grid = misfit <= ROUNDING and len(objective.model.vector()) < objective.count
    if same_grid or not (result.converged and trainable(result.solver)):
        return 0.0
    error = objective.grid_error()
    # The discrepancy principle holds the misfit at the sum of the grid's error and the data's.
    return objective.count * error if misfit < (2 if result.settings.strength_rule else 1) * error else 0.0


@torch.no_grad()
def network_on_grid(result: Fitted) -> bool:
    """Tell whether a network is fitted through a grid's error. It can bend to that error even under noise."""
    return (
        is_network(result.kernel)
        and result.likelihood.objective(result._model.copy(), result.data).grid_error() > 0
    )


def kernel_shift(result: Fitted, edges: list[float]) -> np.ndarray:
    """Return how far that refit moves the kernel's average in each bin."""
    kernels = result.kernel, refitted_on_finer_grid(result).solver.kernel
    here, there = (kernel.averages(edges).detach().cpu() for kernel in kernels)
    return (there - here).abs().numpy()
