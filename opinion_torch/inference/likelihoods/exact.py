"""The paper's data: shares of unknown precision, from a known initial density."""

from torch import Tensor

from ..._messages import InputError
from ...data.observations import Observations
from ...dynamics.solver import ForwardSolver
from ..model import Model
from .base import Likelihood
from .runs import training_runs


class ExactShares(Likelihood):
    """Such bare shares are no poll, so all errors are alike and their scatter alone sets the intervals."""

    agreeing_starts = 6  # data without noise has shallow minima that noise would drown

    @staticmethod
    def suits(data: Observations) -> bool:
        return data.sizes is None and data.initial is not None


def share_loss(solver: ForwardSolver, data: Observations) -> Tensor:
    """The paper's loss: half the mean of (M_θ(a, t; f0) − M*(a, t; f0))² over the observed shares.

    It is differentiable in the solver's parameters, and takes answers to have no error.
    Where a population starts from its first wave, that wave is not counted.
    """
    if (solver.grid.low, solver.grid.high) != data.scale:
        raise InputError(f"The solver's grid must span the scale of the data, {data.scale}.")
    return training_runs(Model(solver), data).plain_loss()
