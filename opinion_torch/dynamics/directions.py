"""The derivatives of a run's inputs with respect to each of a solver's parameters."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._support.derivatives import forward_mode
from ..grid import Grid
from ..kernels.piecewise import PiecewiseConstantKernel, bin_weights
from .equation import Equation, Inputs
from .solver import ForwardSolver
from .terms import LinearTerm, add_up


class Directions(NamedTuple):
    """Tangents of some inputs, with a direction for each entry of their first axes.

    Attributes:
        parameters: those whose entries the directions stand for, one each unless there is a `chain`.
        chain: (directions, entries), how far each entry moves along each direction.
    """

    tangents: Inputs
    parameters: Sequence[Tensor]
    chain: Tensor | None = None


def trainable(module: nn.Module) -> list[Tensor]:
    """Return the parameters that a fit moves."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


@torch.enable_grad()
def parameter_directions(
    solver: ForwardSolver, equation: Equation, base: Tensor, reach: int
) -> list[Directions]:
    """Return the directions of all trainable parameters. One that two parts share appears in those of both."""
    found = [*_of_compromise(solver, base), _of_kernel(solver, reach)]
    for term in solver.terms:
        if isinstance(term, LinearTerm) and trainable(term):
            found += _of_linear_term(term, solver.grid, base)
    for key, value in equation.own.state.items() if equation.own is not None else ():
        if isinstance(value, nn.Parameter) and value.requires_grad:
            entries = torch.eye(value.numel(), dtype=value.dtype, device=value.device)
            found.append(Directions({key: entries.reshape(value.numel(), *value.shape)}, [value]))
    return found


@torch.no_grad()
def base_tangents(solver: ForwardSolver, base: Tensor, directions: Tensor) -> Inputs:
    """Return the tangents of the terms for moves (directions, populations, cells) of the base of resets."""
    terms = [term for term in solver.terms if isinstance(term, LinearTerm)]
    if all(term._has_closed_form for term in terms):  # The source is then affine in the base.
        bands, source = add_up(terms, solver.grid, torch.cat([0 * base[None], directions]))
        return {"bands": bands.new_zeros(len(directions), *bands.shape), "source": source[1:] - source[0]}
    total, point = partial(add_up, terms, solver.grid), base.contiguous()
    with forward_mode():
        moves = [torch.func.jvp(total, (point,), (direction,))[1] for direction in directions]
    return dict(zip(("bands", "source"), map(torch.stack, zip(*moves))))


def _of_compromise(solver: ForwardSolver, like: Tensor) -> Iterator[Directions]:
    value = solver.compromise
    if isinstance(value, nn.Parameter):
        if value.requires_grad:
            yield Directions({"compromise": like.new_ones(1)}, [value])
    elif isinstance(value, Tensor) and value.requires_grad:  # parametrized, or made of other parameters
        chain = parameter_jacobian(value.reshape(1), trainable(solver))
        yield Directions({"compromise": like.new_ones(1)}, trainable(solver), chain)


def _of_kernel(solver: ForwardSolver, reach: int) -> Directions:
    kernel, own = solver.kernel, trainable(solver.kernel)
    if (
        type(kernel) is PiecewiseConstantKernel
        and kernel._has_closed_form
        and len(own) == 1
        and own[0] is kernel.values
    ):
        jacobian = bin_weights(kernel.edges, solver.grid).T  # The usual case needs no autograd.
    else:
        jacobian = parameter_jacobian(kernel.weights(solver.grid), own)
    rates = 2 * solver.grid.dx * jacobian[:reach]
    if rates.shape[1] <= reach:
        return Directions({"pair_rates": rates.T}, own)
    # A network has more parameters than the grid has rates, so follow the rates.
    return Directions({"pair_rates": torch.eye(reach, dtype=rates.dtype, device=rates.device)}, own, rates)


def _of_linear_term(term: LinearTerm, grid: Grid, base: Tensor) -> list[Directions]:
    own = trainable(term)
    if term._has_closed_form:
        with torch.no_grad():
            derivatives = zip((getattr(term, name) for name in term._units), term._derivatives(grid, base))
            known = [
                Directions({"bands": bands[None], "source": source[None]}, [value])
                for value, (bands, source) in derivatives
                if any(value is parameter for parameter in own)
            ]
        if {id(each.parameters[0]) for each in known} == set(map(id, own)):
            return known
    rows = parameter_jacobian(torch.cat(add_up([term], grid, base)).flatten(), own).T
    rows = rows.unflatten(1, (-1, grid.cells))
    return [Directions({"bands": rows[:, :3], "source": rows[:, 3:]}, own)]


def parameter_jacobian(values: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Return the Jacobian (values, entries of the parameters) of a short vector that is cheap to differentiate."""
    identity = torch.eye(len(values), dtype=values.dtype, device=values.device)
    if not values.requires_grad or not len(values) or not parameters:
        return identity.new_zeros(len(values), sum(parameter.numel() for parameter in parameters))
    parts = torch.autograd.grad(values, parameters, identity, is_grads_batched=True, allow_unused=True)
    blocks = [
        identity.new_zeros(len(values), parameter.numel())
        if part is None
        else part.reshape(len(values), -1).to(identity)
        for part, parameter in zip(parts, parameters)
    ]
    return torch.cat(blocks, dim=1)
