"""The paper's kernel has one learnable rate for each bin of distance."""

from typing import ClassVar, TypeGuard

import torch
from torch import Tensor, nn

from .._support.derivatives import between
from .._support.messages import InputError
from .._support.precision import exact_matmul
from .._support.tensors import ArrayLike
from ..grid import Grid, cached_by_value
from .arguments import copy_of
from .steps import StepKernel, hat_mass


class PiecewiseConstantKernel(StepKernel):
    """The paper's kernel: θ(r) = values[k] for edges[k] ≤ |r| < edges[k + 1], and 0 beyond the last edge.

    Args:
        edges: distances that rise from 0.
        values: the paper's vector Θ, one rate per bin, or (batch, bins); ones by default. The parameter `values`
            is a copy, so optimize `kernel.parameters()`. If the tensor that you pass needs a gradient, it gets one too.
        signed: whether the values may be negative, for `AggregationSolver`.

    Returns:
        Called with distances, θ at each, in their shape.

    Examples:
        >>> import opinion_torch as ot
        >>> ot.PiecewiseConstantKernel([0, 1, 3], [0.8, 0.1])([0.5, -2, 4]).tolist()
        [0.8, 0.1, 0.0]
    """

    nonnegative: tuple[str, ...] = ("values",)
    _units: ClassVar = {"values": (-1, 0)}  # They are rates, in time⁻¹·opinion⁰.
    edges: Tensor

    def __init__(self, edges: ArrayLike, values: ArrayLike | None = None, *, signed: bool = False) -> None:
        super().__init__()
        if signed:
            self.signed, self.nonnegative = True, ()
        self.register_buffer("edges", copy_of(edges, "edges"))
        _check_edges(self.edges)
        bins = len(self.edges) - 1
        self.values = nn.Parameter(copy_of([1.0] * bins if values is None else values, "values"))
        if self.values.shape[-1:] != (bins,) or self.values.ndim > 2 or not self.values.numel():
            raise InputError(
                f"values must hold one rate per bin ({bins}), or a batch of such rows, not {tuple(self.values.shape)}."
            )
        self._copied_from(values=values, edges=edges)  # Gradients also reach the tensors that were passed in.

    def forward(self, r: Tensor) -> Tensor:
        """Return θ(r). The base class has already taken the absolute value of r."""
        bins = torch.bucketize(r.contiguous(), self.edges[1:], right=True)
        values = nn.functional.pad(self.values, (0, 1))
        batch = values.shape[:-1]
        return values.gather(-1, bins.flatten().expand(*batch, -1)).reshape(batch + r.shape)

    # The solver calls `weights(grid)`, the average of θ around each distance between two cells. That is linear in
    # `values`, so gradients flow through `_exact_weights`. If a subclass or a hook changes `forward`, `StepKernel`
    # integrates `forward` instead.

    def _exact_weights(self, grid: Grid) -> Tensor:
        return exact_matmul(bin_weights(self.edges, grid).T, self.values.t()).t()

    def _exact_averages(self, edges: Tensor) -> Tensor:
        overlap = between(self.edges, edges[:-1, None], edges[1:, None]).diff()
        return exact_matmul(overlap / edges.diff()[:, None], self.values.t()).t()

    def _jumps(self) -> Tensor:
        return self.edges[1:]


def is_binned(kernel: object) -> TypeGuard[PiecewiseConstantKernel]:
    """Say whether θ is just the kernel's `values` in its bins, with no subclass or hook that changes it."""
    return isinstance(kernel, PiecewiseConstantKernel) and kernel._has_closed_form


@cached_by_value
def bin_weights(edges: Tensor, grid: Grid) -> Tensor:
    """Return the matrix (bins, cells) whose row k holds the grid weights of a θ that is 1 in bin k alone."""
    return hat_mass(edges, grid).diff(dim=0).clamp(min=0)


def _check_edges(edges: Tensor) -> None:
    if edges.ndim != 1 or len(edges) < 2 or edges[0] != 0 or not (edges.diff() > 0).all():
        raise InputError(f"edges must be two or more distances that rise from 0, not {edges.tolist()}.")
    if not edges[-1].isfinite():
        raise InputError("edges must be finite. End them at the width of the opinion scale.")
