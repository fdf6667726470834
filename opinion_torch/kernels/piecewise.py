"""The paper's kernel: one rate for each bin of distance."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from .._derivatives import between
from .._devices import home_of
from .._messages import InputError
from .._tensors import ArrayLike, as_tensor, largest
from ..grid import Grid
from .base import Kernel, hat_mass


class PiecewiseConstantKernel(Kernel):
    """θ(r) = values[k] for edges[k] ≤ |r| < edges[k + 1], and 0 beyond the last edge.

    Args:
        edges: distances that rise from 0.
        values: the vector Θ, one rate per bin; ones by default. It becomes the parameter `values`.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> ot.PiecewiseConstantKernel([0, 1, 3], [0.8, 0.1])([0.5, -2, 4]).tolist()
        [0.8, 0.1, 0.0]
    """

    nonnegative = ("values",)
    _units: ClassVar = {"values": (-1, 0)}
    edges: Tensor
    values: nn.Parameter

    def __init__(self, edges: ArrayLike, values: ArrayLike | None = None) -> None:
        super().__init__()
        device, edges = home_of(values, edges), as_tensor(edges, "edges")
        if edges.ndim != 1 or len(edges) < 2 or edges[0] != 0 or not (edges.diff() > 0).all():
            raise InputError(f"edges must be two or more distances that rise from 0, not {edges.tolist()}.")
        if not edges[-1].isfinite():
            raise InputError("edges must be finite. End them at the width of the opinion scale.")
        values = as_tensor([1.0] * (len(edges) - 1) if values is None else values, "values")
        if values.shape != (len(edges) - 1,):
            raise InputError(
                f"values must hold one rate per bin ({len(edges) - 1}), not {tuple(values.shape)}."
            )
        self._keep("edges", edges, learnable=False)
        self._keep("values", values)
        self._settle(device)

    def forward(self, r: Tensor) -> Tensor:
        bins = torch.bucketize(r.contiguous(), self.edges[1:], right=True)
        return nn.functional.pad(self._linked("values"), (0, 1)).gather(0, bins.flatten()).reshape(r.shape)

    @property
    def support(self) -> float:
        return largest(self.edges) or super().support

    def averages(self, edges: ArrayLike) -> Tensor:
        edges = self._tensor(edges, "edges")
        overlap = between(self._linked("edges"), edges[:-1, None], edges[1:, None]).diff()
        return (overlap / edges.diff()[:, None]) @ self._linked("values")

    def _weights(self, grid: Grid) -> Tensor:
        return bin_weights(self._linked("edges"), grid).T @ self._linked("values")


def bin_weights(edges: ArrayLike, grid: Grid) -> Tensor:
    """(bins, cells), the grid weights of each bin alone."""
    radii = edges if isinstance(edges, Tensor) else as_tensor(edges, "edges")
    return hat_mass(radii, grid).diff(dim=0).clamp(min=0)
