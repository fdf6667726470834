"""The paper's loss, for a training loop."""

from torch import Tensor, nn

from .._support.devices import on_host
from .._support.messages import InputError
from ..dynamics.solver import ForwardSolver
from ..dynamics.terms import Resets
from .coupling import refuse_coupling
from .data.densities import has_next
from .data.forecasts import Forecasts
from .data.observations import Observations


@on_host
def share_loss(solver: nn.Module, data: Observations) -> Tensor:
    """The paper's loss: half the mean of (M_θ(a, t; f0) − M*(a, t; f0))² over the observed shares.

    It is differentiable in the solver's parameters, and takes answers to have no error.
    Where a population starts from its first wave, that wave is not counted. `solver` may be a module
    around a `ForwardSolver`, such as `DistributedDataParallel`, that passes its arguments on.
    """
    inner = solver_within(solver)
    grid = inner.grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"The solver's grid must span the scale of the data, {data.scale}.")
    rows = Forecasts.from_start(data)
    if steps_from_each_wave(inner, data):
        refuse_coupling(inner, data, "predicting each wave from the one before")
        rows = Forecasts.from_waves(data, has_next(data))
    options = {}
    if inner.terms:
        base = rows.density(rows.average, grid) if resets_to_average(inner) else None
        options = {"base": base, "start": rows.began - data.start[rows.population]}
    # The wrapper is called, since its hooks would miss a call of the solver inside it.
    density = solver(rows.density(rows.first, grid), rows.elapsed, **options)
    return rows.loss(grid.cdf(density, rows.thresholds).cpu())


def resets_to_average(solver: ForwardSolver) -> bool:
    """Whether the model has resets whose base comes from the data."""
    return any(isinstance(term, Resets) and term.base is None for term in solver.terms)


def steps_from_each_wave(solver: ForwardSolver, data: Observations) -> bool:
    """Tell whether each wave is predicted from the one before, as resets to the average of the past require."""
    return data.initial is None and resets_to_average(solver)


def solver_within(module: nn.Module) -> ForwardSolver:
    """Return the solver itself, or the one that a wrapper such as `DistributedDataParallel` holds."""
    found = (
        [part for part in module.modules() if isinstance(part, ForwardSolver)]
        if isinstance(module, nn.Module)
        else []
    )
    if len(found) != 1:
        raise TypeError(
            f"solver must be a ForwardSolver or a module around one, but holds {len(found)} of them."
        )
    return found[0]
