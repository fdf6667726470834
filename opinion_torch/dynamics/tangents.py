"""Jacobian–vector products for one kernel θ(r) along many directions at once, in plain torch."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from .._support.derivatives import forward_mode
from . import reference
from .compromise import HALFWAY, landing
from .equation import Equation, Inputs, inputs_of, with_inputs
from .schedule import Schedule

# Each layer of a network is copied for each direction, and larger batches than this fall out of the cache.
DIRECTIONS_AT_ONCE = 32


def sensitivities(
    equation: Equation, f0: Tensor, schedule: Schedule, tangents: Inputs
) -> tuple[Tensor, Tensor]:
    """Return the densities, and their derivatives (populations, times, directions, cells).

    `tangents` has a direction for each entry of its first axes. It holds f0, and other inputs that it
    leaves out stay as they are.
    """
    return jvp_batches(equation, f0, schedule, in_batches(tangents))


def in_batches(tangents: Inputs) -> list[Inputs]:
    """Split the tangents into batches. Most leave the kernel alone, and so drop its tangent, which is costly."""
    batches = zip(*(tangent.split(DIRECTIONS_AT_ONCE) for tangent in tangents.values()))
    return [
        {name: part for name, part in zip(tangents, batch) if name == "f0" or part.any()} for batch in batches
    ]


@forward_mode()
def jvp_batches(
    equation: Equation, f0: Tensor, schedule: Schedule, batches: list[Inputs]
) -> tuple[Tensor, Tensor]:
    """Return the `sensitivities` for tangents that are `in_batches`."""
    kind, cells, inputs = type(equation.operator), f0.shape[1], inputs_of(equation, f0, schedule)
    jacobian = _collision_jacobian(cast(reference.DistanceOperator, equation.operator), cells)

    def run(moved: Inputs) -> Tensor:
        moved_equation, moved_f0, moved_schedule = with_inputs(kind, inputs | moved, schedule, equation.own)
        interact = moved_equation.operator.interactions(cells)

        def linearized(f: Tensor) -> Tensor:
            """Compute the interactions to first order, so that all directions share one matrix and need no pairs."""
            here = f.detach()
            # One product for each density, because vmap would copy a batch of matrices for each direction.
            rows = zip((f - here).reshape(-1, cells), jacobian(here).reshape(-1, cells, cells))
            return interact(here) + torch.stack([row @ matrix for row, matrix in rows]).reshape(f.shape)

        return reference.solve(moved_equation, moved_f0, moved_schedule, linearized)

    def jvp(direction: Inputs) -> tuple:
        return torch.func.jvp(
            run, ({name: inputs[name].detach().contiguous() for name in direction},), (direction,)
        )

    batched_jvp = torch.func.vmap(jvp, out_dims=(None, 2))  # type: ignore[arg-type]
    densities, derivatives = zip(*map(batched_jvp, batches))
    return densities[0], torch.cat(derivatives, dim=2)


def _collision_jacobian(operator: reference.DistanceOperator, cells: int) -> Callable[[Tensor], Tensor]:
    """Return the map from f (..., cells) to the matrix whose row j is the derivative of the interactions in f_j."""
    rates = reference.rate_matrix(operator.pair_rates, cells)[0]
    index = torch.arange(cells, device=rates.device)
    compromise = rates.new_full((), HALFWAY) if operator.compromise is None else operator.compromise[0]
    near, far, chance = landing(index[:, None], index, compromise)
    arrivals = ((near, 1 - chance), (far, chance), (near.T, 1 - chance), (far.T, chance))

    def jacobian(f: Tensor) -> Tensor:
        meetings = rates * f[..., None, :]
        matrix = -meetings - torch.diag_embed(meetings.sum(-1))
        for target, share in arrivals:
            matrix = matrix.scatter_add(-1, target.expand_as(matrix), share * meetings)
        return matrix

    return jacobian
