"""The paper's data: shares of unknown precision, from a known initial density."""

from typing import Any

from torch import Tensor, nn

from ..._devices import on_host
from ..._messages import InputError
from ...data.observations import Observations
from ...dynamics.solver import solver_within
from ..model import Model
from .base import Likelihood
from .runs import training_runs


class ExactShares(Likelihood):
    """Such bare shares are no poll, so all errors are alike and their scatter alone sets the intervals."""

    agreeing_starts = 6  # data without noise has shallow minima that noise would drown

    @staticmethod
    def suits(data: Observations) -> bool:
        return data.sizes is None and data.initial is not None


class _Wrapped(Model):
    """Calls the wrapper, whose hooks would miss a call of the solver inside it."""

    def __init__(self, wrapper: nn.Module) -> None:
        super().__init__(solver_within(wrapper))
        self.wrapper = wrapper

    def forward(self, f0: Tensor, times: Tensor, **options: Any) -> Tensor:
        return self.wrapper(f0, times, **(options if self.solver.terms else {}))


@on_host
def share_loss(solver: nn.Module, data: Observations) -> Tensor:
    """The paper's loss: half the mean of (M_θ(a, t; f0) − M*(a, t; f0))² over the observed shares.

    It is differentiable in the solver's parameters, and takes answers to have no error.
    Where a population starts from its first wave, that wave is not counted. `solver` may be a module
    around a `ForwardSolver`, such as `DistributedDataParallel`, that passes its arguments on.
    """
    model = _Wrapped(solver)
    if (model.solver.grid.low, model.solver.grid.high) != data.scale:
        raise InputError(f"The solver's grid must span the scale of the data, {data.scale}.")
    return training_runs(model, data).plain_loss()
