"""Forward sensitivities: how the densities move with each parameter, in one pass through time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import ArrayLike
from .equation import Equation
from .solver import ForwardSolver


def linearize(
    solver: ForwardSolver,
    f0: Tensor,
    times: ArrayLike,
    thresholds: Tensor,
    *,
    base: Tensor | None = None,
    extra_weights: Tensor | None = None,
    f0_directions: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The shares (populations, times, thresholds), and their derivatives along one more axis.

    That axis runs over the solver's trainable parameters, then over `extra_weights` (directions, cells),
    which are changes to the kernel's grid weights, then over `f0_directions` (directions, populations, cells).
    """
    grid, kernel, f0 = solver.grid, solver.kernel, solver.kernel._tensor(f0)
    base = solver._base(base, f0)
    with torch.no_grad():
        equation = solver._equation(base)
    with torch.enable_grad():
        parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
        weights = parameter_jacobian(kernel.weights(grid), parameters).T
    if extra_weights is not None:  # they may reach beyond the kernel's own support
        missing = grid.cells - len(equation.pair_rates)
        equation = equation._replace(pair_rates=torch.nn.functional.pad(equation.pair_rates, (0, missing)))
    reach = len(equation.pair_rates)
    # A network has more parameters than the grid has weights, so follow the weights and apply the chain rule.
    chain = weights[:, :reach] if len(weights) > reach else None
    if chain is not None:
        weights = torch.eye(reach, grid.cells, dtype=f0.dtype, device=f0.device)
    terms = [term(grid, base) for term in solver.terms if term.strength.requires_grad]
    extra = f0.new_zeros(0, grid.cells) if extra_weights is None else kernel._tensor(extra_weights)
    moves = f0.new_zeros(0, *f0.shape) if f0_directions is None else kernel._tensor(f0_directions)

    rates = torch.cat(
        [weights, f0.new_zeros(len(terms), grid.cells), extra, f0.new_zeros(len(moves), grid.cells)]
    )
    tangent = Equation(2 * grid.dx * rates[:, :reach])
    f0_tangent = torch.cat([f0.new_zeros(len(rates) - len(moves), *f0.shape), moves])
    if solver.terms:
        bands, source = f0.new_zeros(len(rates), 3, grid.cells), torch.zeros_like(f0_tangent)
        for row, term in enumerate(terms, len(weights)):
            bands[row], source[row] = term
        tangent = Equation(tangent.pair_rates, bands, source)

    schedule = solver._schedule(equation, f0, times)
    density, derivative = solver._backend(f0).sensitivities(equation, f0, schedule, tangent, f0_tangent)
    jacobian = grid.cdf(derivative, thresholds).transpose(2, 3)
    if chain is not None:
        jacobian = torch.cat([jacobian[..., :reach] @ chain.T, jacobian[..., reach:]], dim=-1)
    return grid.cdf(density, thresholds), jacobian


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
