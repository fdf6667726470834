"""The paper's loss, for a training loop."""

import torch
from torch import Tensor, nn

from .._support.devices import on_host
from .._support.messages import InputError
from ..dynamics.base import Solver
from ..dynamics.terms import Resets
from .coupling import refuse_coupling
from .data.densities import has_next
from .data.forecasts import Forecasts
from .data.observations import Observations, check_observations


@on_host
def share_loss(solver: nn.Module, data: Observations) -> Tensor:
    """Return the paper's loss: half the mean of (M_θ(a, t; f0) − M*(a, t; f0))² over the observed shares.

    It is differentiable in the solver's parameters, and takes answers to have no error. Where a population starts
    from its first wave, that wave is not counted.

    Args:
        solver: a solver, or a module around one that passes its arguments on, such as `DistributedDataParallel`.
            A batch has a row for each population. If the data is of one population, the loss is the batch's mean.
        data: the shares. With a `GroupKernel`, its populations are the groups, in the kernel's order.
    """
    check_observations(data)
    inner = solver_within(solver)
    grid = inner.grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"The solver's grid must span the scale of the data, {data.scale}.")
    rows = Forecasts.from_start(data)
    if inner.kernel._groups:
        density = _solve_groups(solver, rows, data)
    else:
        if steps_from_each_wave(inner, data):
            refuse_coupling(inner, data, "predicting each wave from the one before")
            rows = Forecasts.from_waves(data, has_next(data))
        options = {}
        if inner.terms:
            base = rows.density(rows.average, grid) if resets_to_average(inner) else None
            options = {"base": base, "start": rows.began - data.start[rows.population]}
        # The wrapper is called, since its hooks would miss a call of the solver inside it.
        density = solver(rows.density(rows.first, grid), rows.elapsed, **options)
    by_population = density.reshape(-1, *rows.elapsed.shape, grid.cells).transpose(0, 1)
    return rows.loss(grid.cdf(by_population, rows.thresholds).transpose(0, 1).cpu())


def _solve_groups(solver: nn.Module, rows: Forecasts, data: Observations) -> Tensor:
    """Return the densities (..., groups, waves, cells) of groups that live together, each at its own waves."""
    inner, groups = solver_within(solver), len(data.populations)
    if groups != inner.kernel._groups:
        raise InputError(
            f"The kernel has {inner.kernel._groups} groups, so the data needs as many populations, not {groups}. "
            "For several places, add up a loss for each, with data.keep_populations."
        )
    if len(rows.began.unique()) > 1:
        raise InputError("Groups are solved together, so they need one start. Give each the same first wave.")
    if steps_from_each_wave(inner, data):
        raise InputError("With groups, Resets needs a base= of its own, or the data needs initial densities.")
    times, place = rows.elapsed.unique(return_inverse=True)
    density = solver(rows.density(rows.first, inner.grid), times)
    return density[..., torch.arange(groups)[:, None], place, :]


def resets_to_average(solver: Solver) -> bool:
    """Whether the model has resets whose base comes from the data."""
    return any(isinstance(term, Resets) and term.base is None for term in solver.terms)


def steps_from_each_wave(solver: Solver, data: Observations) -> bool:
    """Tell whether each wave is predicted from the one before, as resets to the average of the past require."""
    return data.initial is None and resets_to_average(solver)


def solver_within(module: nn.Module) -> Solver:
    """Return the solver itself, or the one that a wrapper such as `DistributedDataParallel` holds."""
    found = (
        [part for part in module.modules() if isinstance(part, Solver)]
        if isinstance(module, nn.Module)
        else []
    )
    if len(found) != 1:
        raise TypeError(
            "solver must be a ForwardSolver, an AggregationSolver or a module around one, "
            f"but holds {len(found)} of them. Under functional_call, call share_loss in the forward of a module."
        )
    return found[0]
