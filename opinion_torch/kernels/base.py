"""A kernel of the distance: its base class makes θ(r) symmetric and turns it into grid weights."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.precision import exact_matmul
from .._support.tensors import ArrayLike, largest
from ..grid import Grid
from .common import BaseKernel


def gauss_legendre(count: int) -> np.ndarray:
    """Return the nodes and the weights (2, count) of Gauss–Legendre quadrature on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([(nodes + 1) / 2, weights / 2])


QUADRATURE = gauss_legendre(6)


class Kernel(BaseKernel):
    """The rate θ(r) ≥ 0 at which two people whose opinions differ by r meet and agree.

    A subclass defines `forward(r)`, which sees only r ≥ 0, and lists in `nonnegative` the parameters
    that `fit` must keep at or above zero. It then works with every backend and optimizer. A `forward` that
    returns (batch, n) for n distances is a batch of kernels. Set `signed = True` if θ may be negative.

    Returns:
        Called with distances, θ at each, in their shape.

    Examples:
        >>> import opinion_torch as ot
        >>> class Tent(ot.Kernel):
        ...     def forward(self, r):
        ...         return (1 - r).clamp(min=0)
        >>> Tent()([-0.25, 2]).tolist()
        [0.75, 0.0]
    """

    _jumps_at: str | None = None  # This parameter places a jump, so `forward` has no derivative in it.

    def __call__(self, r: ArrayLike) -> Tensor:
        return super().__call__(self._argument(r, "r").abs())

    @property
    def support(self) -> float:
        """A distance beyond which θ and its derivatives are zero. The solver skips pairs that are further apart."""
        return math.inf

    def weights(self, grid: Grid) -> Tensor:
        """Return the rate (..., cells) for two cells d apart: the mean of θ under a hat of half-width dx at d·dx."""
        self._check()
        with self._computing():
            return self._weights(grid)

    def averages(self, edges: ArrayLike) -> Tensor:
        """Return the average of θ between each two neighbouring `edges`."""
        with self._computing():
            return self._averages(self._tensor(edges, "edges"))

    def _averages(self, edges: Tensor) -> Tensor:
        count = math.ceil(1024 / len(edges))
        midpoints = self._tensor((np.arange(count) + 0.5) / count)
        return self._sample(edges[:-1, None] + edges.diff()[:, None] * midpoints).mean(-1)

    def _weights(self, grid: Grid) -> Tensor:
        self._warn_of_parts()
        nodes, weights = self._tensor(QUADRATURE)
        cells = torch.arange(grid.cells, dtype=nodes.dtype, device=nodes.device)
        values = self._sample((cells[:, None] + nodes) * grid.dx)
        return join_hats(*(exact_matmul(values, weights * hat) for hat in (1 - nodes, nodes)))

    def _sample(self, r: Tensor) -> Tensor:
        """Return θ in the shape (..., *r.shape), once it has passed the checks."""
        flat = r.flatten()
        values = self._checked(self(flat), flat.shape, "r")
        return values.reshape(*values.shape[:-1], *r.shape)

    @torch.no_grad()
    def _is_pointwise(self, reach: float) -> bool:
        """Tell whether θ(r) depends on r alone, and neither on chance nor on the other distances in the call."""
        r = self._tensor((np.arange(32) + 0.5) / 32 * reach)
        together, apart = self(r), torch.cat([self(part) for part in r.chunk(4)])
        return largest((together - apart).abs()) <= 1e-5 * largest(together)


def join_hats(outer_halves: Tensor, inner_halves: Tensor) -> Tensor:
    """Add up the integrals of θ under the two halves of each hat. By symmetry, the hat at 0 has two outer halves."""
    return outer_halves + torch.cat([outer_halves[..., :1], inner_halves[..., :-1]], -1)


def check_single(kernel: BaseKernel, user: str) -> None:
    """Refuse all but one θ(r) ≥ 0, for a `user` that can take nothing else."""
    if not isinstance(kernel, Kernel) or kernel.signed:
        kind = "a signed kernel" if kernel.signed else f"a {type(kernel).__name__}"
        raise InputError(
            f"{user} is for a kernel θ(r) ≥ 0 of the distance, and cannot take {kind}. Learn that in a training "
            "loop, with share_loss and an optimizer."
        )
    with torch.no_grad():
        check_no_batch(kernel([0.0, 1.0]).shape[:-1], user)


def check_no_batch(batch: tuple[int, ...], user: str) -> None:
    """Refuse a batch, for a `user` that can take only one kernel."""
    if batch:
        raise InputError(
            f"{user} takes one kernel, not a batch of {batch[0]}. Build a kernel from one row of its values."
        )
