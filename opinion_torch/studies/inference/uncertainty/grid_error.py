"""How much a fit owes to its grid."""

import numpy as np
import torch

from ..model import Model, trainable
from ..records import Fitted
from ..search.starts import Search

ROUNDING = 1e-20  # A squared error this small is rounding in the shares.


def refitted_on_finer_grid(result: Fitted) -> Model:
    """Return the model after three steps of a refit on twice the cells, put back on its own grid."""
    model = result._model.refined()
    found = Search(result._problem.refit(1, template=model, max_iterations=3)).resume(model.vector())
    return result._model.copy(found.model.vector())


@torch.no_grad()
def fits_grid_error(result: Fitted) -> bool:
    """Tell whether the misfit is below the grid's own error, so that the fit may have absorbed that."""
    objective = result.likelihood.objective(result._model.copy(), result.data)
    misfit = float(objective.residuals().square().sum())
    # Only the grid that made the data can match it to rounding with fewer parameters than shares.
    same_grid = misfit <= ROUNDING and len(objective.model.vector()) < objective.count
    if same_grid or not (result.converged and trainable(result.solver)):
        return False
    # The discrepancy principle holds the misfit at the sum of the grid's error and the data's.
    return misfit < (2 if result.settings.strength_rule else 1) * objective.grid_error()


def kernel_shift(result: Fitted, edges: list[float]) -> np.ndarray:
    """Return how far that refit moves the kernel's average in each bin."""
    kernels = result.kernel, refitted_on_finer_grid(result).solver.kernel
    here, there = (kernel.averages(edges).detach().cpu() for kernel in kernels)
    return (there - here).abs().numpy()
