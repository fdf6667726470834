"""The base class of all kernels makes θ(r) symmetric and turns it into grid weights."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, check_nonnegative, largest
from ..grid import Grid
from .bounded import Bounded

_LEGENDRE = np.polynomial.legendre.leggauss(6)
NODES, WEIGHTS = (_LEGENDRE[0] + 1) / 2, _LEGENDRE[1] / 2  # This is Gauss–Legendre quadrature on (0, 1).
_UNSTEADY_IN_TRAINING = (
    nn.BatchNorm1d,
    nn.SyncBatchNorm,
    nn.Dropout,
    nn.Dropout1d,
    nn.AlphaDropout,
    nn.RReLU,
)


class Kernel(Bounded):
    """A kernel is the rate θ(r) ≥ 0 at which two people whose opinions differ by r meet and agree.

    A subclass defines `forward(r)`, which sees only r ≥ 0, and lists in `nonnegative` the parameters
    that `fit` must keep at or above zero. It then works with every backend and optimizer.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> class Tent(ot.Kernel):
        ...     def forward(self, r):
        ...         return (1 - r).clamp(min=0)
        >>> Tent()([-0.25, 2]).tolist()
        [0.75, 0.0]
    """

    _dtype_probe: Tensor
    _jumps_at: str | None = None  # This parameter places a jump, so `forward` has no derivative in it.

    def __init__(self) -> None:
        super().__init__()
        # It follows .to(), so that a kernel without parameters has a dtype and a device too.
        self.register_buffer("_dtype_probe", torch.zeros((), dtype=torch.float64), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_anchor" in self._buffers:  # Older pickles have the probe under this name.
            probe = self._buffers.pop("_anchor")
            self._non_persistent_buffers_set.discard("_anchor")
            self.register_buffer("_dtype_probe", probe, persistent=False)

    def __call__(self, r: ArrayLike) -> Tensor:
        return super().__call__(as_tensor(r, "r", next(self.parameters(), self._dtype_probe)).abs())

    @property
    def support(self) -> float:
        """This is a distance beyond which θ and its derivatives are zero. The solver skips pairs further apart."""
        return math.inf

    def weights(self, grid: Grid) -> Tensor:
        """Return the rate (cells,) of two cells d apart: the average of θ under a hat of half-width dx at d·dx."""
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
        nodes, weights = self._tensor(np.stack([NODES, WEIGHTS]))
        cells = torch.arange(grid.cells, dtype=nodes.dtype, device=nodes.device)
        values = self._sample((cells[:, None] + nodes) * grid.dx)
        outer_half, inner_half = values @ (weights * (1 - nodes)), values @ (weights * nodes)
        return outer_half + torch.cat([outer_half[:1], inner_half[:-1]])

    def _sample(self, r: Tensor) -> Tensor:
        values = self(r.flatten())
        name = f"{type(self).__name__}.forward(r)"
        if not isinstance(values, Tensor) or values.shape != (r.numel(),):
            raise InputError(f"{name} must return a tensor of the same shape as r.")
        check_nonnegative(
            values, name, "End it with a softplus or an exp, or list its rates in `nonnegative`."
        )
        return self._tensor(values).reshape(r.shape)

    def _warn_of_parts(self) -> None:
        name = type(self).__name__
        for part in self.modules():
            if part.training and isinstance(part, _UNSTEADY_IN_TRAINING):
                warnings.warn(
                    f"{name} holds a {type(part).__name__} in training mode, so θ at one distance depends on "
                    "chance or on the others. Call .eval() on the kernel; its weights still train.",
                    stacklevel=1,
                )
            jump = part._jumps_at if isinstance(part, Kernel) else None
            if jump and getattr(part, jump).requires_grad and (part is not self or self._moves_jump()):
                warnings.warn(
                    f"{name} has no derivative in the {jump} of its {type(part).__name__}, since it sees "
                    "that only at single distances. Make the jump a sigmoid, or freeze it with "
                    "requires_grad_(False).",
                    stacklevel=1,
                )

    def _moves_jump(self) -> bool:
        """Tell whether `forward` has taken the jump away from `_jumps_at`, where quadrature would see it."""
        return False

    @torch.no_grad()
    def _is_pointwise(self, reach: float) -> bool:
        """Tell whether θ at a distance is the same whenever, and beside whichever others, it is asked for."""
        r = self._tensor((np.arange(32) + 0.5) / 32 * reach)
        together, apart = self(r), torch.cat([self(part) for part in r.chunk(4)])
        return largest((together - apart).abs()) <= 1e-5 * largest(together)

    @property
    def _like(self) -> Tensor:
        """This is an empty tensor of the dtype and on the device that the kernel computes in."""
        probe, own = self._dtype_probe, next(iter(self._parameters.values()), None)
        first = next(self.parameters(), probe) if own is None else own  # A walk through the parts is slow.
        return torch.empty(0, dtype=probe.dtype, device=first.device)

    def _tensor(self, value: ArrayLike, name: str = "r") -> Tensor:
        return as_tensor(value, name, self._like)
