"""Forward sensitivities: how the densities move with each parameter, in one pass through time."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._tensors import ArrayLike
from .equation import Equation
from .solver import ForwardSolver


def linearize(
    solver: ForwardSolver,
    f0: Tensor,
    times: ArrayLike,
    thresholds: ArrayLike | Callable[[Tensor], Tensor],
    *,
    base: Tensor | None = None,
    extra_weights: Tensor | None = None,
    f0_directions: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The shares (populations, times, thresholds), and their derivatives along one more axis.

    That axis runs over the entries of the trainable parameters in the order of `solver.parameters()`, then
    over `extra_weights` (directions, cells), which are changes to the kernel's grid weights, then over
    `f0_directions` (directions, populations, cells).

    In place of `thresholds` may stand a readout: any linear map from (populations, ..., cells) to
    (populations, ..., k).
    """
    grid, kernel, f0 = solver.grid, solver.kernel, solver.kernel._tensor(f0)
    readout = thresholds if callable(thresholds) else partial(grid.cdf, thresholds=thresholds)
    base = solver._base(base, f0)
    parameters = [parameter for parameter in solver.parameters() if parameter.requires_grad]
    with torch.no_grad():
        equation = solver._equation(base)
    if extra_weights is not None:  # they may reach beyond the kernel's own support
        missing = grid.cells - len(equation.pair_rates)
        equation = equation._replace(pair_rates=torch.nn.functional.pad(equation.pair_rates, (0, missing)))
    reach = len(equation.pair_rates)

    # The run follows a few directions, and `chain` (directions, entries) leads from them to the parameters.
    weights, chain = _kernel_directions(solver, parameters, reach)
    terms = []
    for term in solver.terms:
        with torch.enable_grad():
            values = [getattr(term, name) for name in term._units]  # type: ignore[union-attr]
        with torch.no_grad():
            slopes = term._slopes(grid, base)  # type: ignore[operator]
        for value, slope in zip(values, slopes):
            if value.requires_grad:
                terms.append(slope)
                chain = torch.cat([chain, _scalar_gradient(value, parameters).to(chain)])
    extra = f0.new_zeros(0, grid.cells) if extra_weights is None else kernel._tensor(extra_weights)
    moves = f0.new_zeros(0, *f0.shape) if f0_directions is None else kernel._tensor(f0_directions)

    rates = torch.cat(
        [weights, f0.new_zeros(len(terms), grid.cells), extra, f0.new_zeros(len(moves), grid.cells)]
    )
    tangent = Equation(2 * grid.dx * rates[:, :reach])
    f0_tangent = torch.cat([f0.new_zeros(len(rates) - len(moves), *f0.shape), moves])
    if solver.terms:
        bands, source = f0.new_zeros(len(rates), 3, grid.cells), torch.zeros_like(f0_tangent)
        for row, slope in enumerate(terms, len(weights)):
            bands[row], source[row] = slope
        tangent = Equation(tangent.pair_rates, bands, source)

    schedule = solver._schedule(equation, f0, times)
    density, derivative = solver._backend(f0).sensitivities(equation, f0, schedule, tangent, f0_tangent)
    jacobian = readout(derivative).transpose(2, 3)
    in_parameters = jacobian[..., : len(chain)] @ chain.to(jacobian)
    return readout(density), torch.cat([in_parameters, jacobian[..., len(chain) :]], dim=-1)


def _kernel_directions(solver: ForwardSolver, parameters: list[Tensor], reach: int) -> tuple[Tensor, Tensor]:
    """Changes to the grid weights (directions, cells), and their rows of the chain."""
    own = [parameter for parameter in solver.kernel.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        weights = parameter_jacobian(solver.kernel.weights(solver.grid), own).T
    places = _places(own, parameters, weights)
    if len(weights) <= reach:
        return weights, places
    # A network has more parameters than the grid has weights, so follow the weights.
    identity = torch.eye(reach, solver.grid.cells, dtype=weights.dtype, device=weights.device)
    return identity, weights[:, :reach].T @ places


def _scalar_gradient(value: Tensor, parameters: list[Tensor]) -> Tensor:
    """(1, entries). A value that is itself a parameter needs no pass through autograd."""
    if any(value is parameter for parameter in parameters):
        return _places([value], parameters, value)
    with torch.enable_grad():
        return parameter_jacobian(value.reshape(1), parameters)


def _places(some: list[Tensor], parameters: list[Tensor], like: Tensor) -> Tensor:
    """(entries of `some`, entries of `parameters`): ones where they are the same entry."""
    starts, total = {}, 0
    for parameter in parameters:
        starts[id(parameter)], total = total, total + parameter.numel()
    columns = [starts[id(one)] + entry for one in some for entry in range(one.numel())]
    places = like.new_zeros(len(columns), total)
    places[range(len(columns)), columns] = 1
    return places


def parameter_jacobian(values: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """(values, entries of the parameters), for a short vector that is cheap to differentiate."""
    seeds = torch.eye(len(values), dtype=values.dtype, device=values.device)
    if not values.requires_grad or not len(values):
        return seeds.new_zeros(len(values), sum(parameter.numel() for parameter in parameters))
    parts = torch.autograd.grad(values, parameters, seeds, is_grads_batched=True, allow_unused=True)
    blocks = [
        seeds.new_zeros(len(values), parameter.numel())
        if part is None
        else part.reshape(len(values), -1).to(seeds)
        for part, parameter in zip(parts, parameters)
    ]
    return torch.cat(blocks, dim=1)
