"""A kernel of both opinions, θ(x, y)."""

import torch
from torch import Tensor

from .._support.tensors import ArrayLike
from ..grid import Grid
from .base import Kernel, gauss_legendre
from .common import BaseKernel


class PairKernel(BaseKernel):
    """The rate θ(x, y) ≥ 0 at which someone at x is moved by someone at y. It need not be symmetric.

    A subclass defines `forward(x, y)`, which is given two tensors of one shape, and lists in `nonnegative` the
    parameters that `project_` keeps at or above zero. A result with one more axis in front is a batch of kernels.
    Set `signed = True` if θ may be negative, for `AggregationSolver`.

    Returns:
        Called with opinions x and y that broadcast, θ at each pair.

    Examples:
        >>> import opinion_torch as ot
        >>> class FirmEnds(ot.PairKernel):
        ...     def forward(self, x, y):
        ...         return 1 - x**2
        >>> FirmEnds()([0, 0.5, 1], 0).tolist()
        [1.0, 0.75, 0.0]
    """

    _quadrature = gauss_legendre(2)  # This rule is applied to each of the two cells.

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        return super().__call__(*torch.broadcast_tensors(self._argument(x, "x"), self._argument(y, "y")))

    def weights(self, grid: Grid) -> Tensor:
        """Return the average of θ (..., cells, cells) for a listener in one cell and a speaker in another."""
        nodes, weights = self._nodes(grid)
        values = self._over_speakers(nodes, grid).unflatten(-2, (len(weights), -1))
        return (values * weights[:, None, None]).sum(-3)

    def _over_speakers(self, x: Tensor, grid: Grid) -> Tensor:
        """Return the average of θ (..., len(x), cells) for a listener at each x and a speaker in each cell."""
        self._check()
        self._warn_of_parts()
        nodes, weights = self._nodes(grid)
        values = self._sample(x[:, None], nodes).unflatten(-1, (len(weights), -1))
        return (values * weights[:, None]).sum(-2)

    def _nodes(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """Return the first node of every cell, then the second, and so on; and the weight of each of those."""
        nodes, weights = self._tensor(self._quadrature)
        return (grid._edges(nodes)[:-1] + grid.dx * nodes[:, None]).flatten(), weights

    def _sample(self, x: Tensor, y: Tensor) -> Tensor:
        return self._checked(self(x, y), torch.broadcast_shapes(x.shape, y.shape), "x, y")


def pair_weights(kernel: Kernel | PairKernel, grid: Grid) -> Tensor:
    """Return the weights (..., cells, cells) of either kind of kernel, by listener and speaker."""
    weights = kernel.weights(grid)
    return weights if isinstance(kernel, PairKernel) else toeplitz(weights)


def toeplitz(by_distance: Tensor) -> Tensor:
    """Return the symmetric matrices whose entry (i, j) is by_distance[..., |i − j|]."""
    both_ways = torch.cat([by_distance[..., 1:].flip(-1), by_distance], -1)
    return both_ways.unfold(-1, by_distance.shape[-1], 1).flip(-2)
