"""The operator for kernels of both opinions, for groups, and for a compromise that depends on the opinions:

    ∂f_g(z)/∂t = 2 Σ_h n_h ∬ θ_gh(x, y) f_g(x) f_h(y) [δ(z − x − μ(x, y)(y − x)) − δ(z − x)] dx dy.

Only the listener at x moves. With one group, a symmetric θ and μ = ½, it is the paper's equation.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.batches import Batch, common_batch, for_each_row
from .._support.tensors import largest
from ..grid import Grid
from ..kernels.common import BaseKernel
from ..kernels.groups import GroupKernel
from ..kernels.pairs import pair_weights
from .compromise import arrivals, as_compromise, compromise_at, spill
from .equation import Interactions, times_matrix


class PairOperator(NamedTuple):
    """A listener in cell i meets cell j at the rate rates[i, j]·f[j], and moves up by moves[i, j] cells.

    A fraction of a cell is the chance of going one cell further. Both tensors are (rows, listeners, groups, cells),
    where the listeners are the cells of one group after those of another.
    """

    rates: Tensor
    moves: Tensor

    def interactions(self, cells: int) -> Interactions:
        rates, moves = self.rates.flatten(2), self.moves.flatten(2)
        listener = torch.arange(cells, device=rates.device)[:, None]
        whole = torch.maximum(moves.detach().ceil() - 1, -listener)
        lower = listener + whole.long()
        gain = arrivals(rates, lower, lower + 1, moves - whole)
        return lambda f: gain(f) - f * times_matrix(f, rates.mT)

    def fastest_rate(self, dx: float) -> float:
        # At worst, all of each group sits where it moves the listener fastest.
        return largest(self.rates.detach().amax(-1).sum(-1)) / dx

    def footprint(self, cells: int) -> tuple[int, int]:
        return 12 * cells, 12 * cells


def pair_operator(
    kernel: BaseKernel, compromise: float | Tensor | Callable, grid: Grid
) -> tuple[PairOperator, Batch]:
    """Return the operator for any kernel and any compromise, and the batch that the two make."""
    if isinstance(kernel, GroupKernel):
        weights = kernel.weights(grid)
    else:
        weights = pair_weights(kernel, grid)[..., None, None, :, :]  # type: ignore[arg-type]
    moves, groups, cells = _moves(compromise, grid, weights), weights.shape[-3], grid.cells
    batch = common_batch(kernel=weights.shape[:-4], compromise=moves.shape[:-2])
    rates = (2 * grid.dx * weights).transpose(-3, -2).reshape(-1, groups * cells, groups, cells)
    return PairOperator(rates, moves.reshape(-1, cells, 1, cells).repeat(1, groups, groups, 1)), batch


def _moves(compromise: float | Tensor | Callable, grid: Grid, like: Tensor) -> Tensor:
    """Return `PairOperator.moves` (..., cells, cells) within one group."""
    cell = torch.arange(grid.cells, dtype=like.dtype, device=like.device)
    gap = cell - cell[:, None]
    if callable(compromise):
        # The listener's travel is taken at both edges of the speaker's cell, which gives its mean and its slope.
        at_edges = compromise_at(compromise, grid._centers(like)[:, None], grid._edges(like))
        lower, upper = at_edges[..., :-1] * (gap - 0.5), at_edges[..., 1:] * (gap + 0.5)
        travel, slope = (lower + upper) / 2, upper - lower
    else:
        slope = for_each_row(as_compromise(compromise, like, batch=True), 2)
        travel = slope * gap
    # For a constant μ this is `landing`. Where the slope is near a whole number, the ramps vanish. The listener is
    # then split linearly between two cells, which keeps the mean move exact and so the order of the scheme.
    whole, ramp = travel.detach().ceil() - 1, (slope - slope.detach().round()).abs()
    moves, room_below, room_above = whole + spill(travel - whole, ramp), -cell[:, None], cell.flip(0)[:, None]
    return torch.where(moves > room_below, moves, room_below).clamp(max=room_above)
