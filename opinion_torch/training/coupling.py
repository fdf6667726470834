"""A user's term may couple the populations. They can then be solved only all together, each in its own row."""

import numpy as np
import torch

from .._support.messages import InputError
from .._support.tensors import largest
from ..dynamics.base import Solver
from ..dynamics.terms import LinearTerm
from .data.observations import Observations


@torch.no_grad()
def refuse_coupling(solver: Solver, data: Observations, action: str) -> None:
    """Refuse the `action` if a term acts otherwise on a population alone than on it among the others."""
    grid, rows, like = solver.grid, max(len(data.populations), 2), solver.kernel._tensor
    for term in (term for term in solver.terms if not isinstance(term, LinearTerm)):
        density = like(grid.normalize(np.random.default_rng(0).random((rows, grid.cells))))
        time = like(np.linspace(0, np.nanmax(data.times - data.start[:, None]), rows)[:, None])
        together = term(density, time, grid).expand_as(density)
        try:
            apart = torch.vstack([term(f[None], t[None], grid) for f, t in zip(density, time)])
            alike = largest((apart - together).abs()) <= 1e-9 * largest(together.abs())
        except (RuntimeError, IndexError, ValueError):  # It is written for this many populations.
            alike = False
        if not alike:
            raise InputError(
                f"{type(term).__name__} couples the populations or tells them apart by their rows, so {action} "
                "would change the model. Such a term suits fit, and intervals too if the initial densities are known."
            )
