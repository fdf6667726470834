"""Step functions as kernels. Their integrals are exact, or by quadrature if a subclass changes `forward`."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import largest
from ..grid import Grid
from .base import QUADRATURE, Kernel, join_hats
from .overrides import computes_as

PIECES = 128  # Averages are taken over at least this many pieces, in case a changed `forward` bends.


class StepKernel(Kernel):
    """The base class of the kernels that are constant between jumps, and zero after the last.

    A subclass gives its `_jumps` and its integrals in closed form. If a further subclass or a hook changes `forward`,
    it is integrated numerically between the jumps, so that the integral is still differentiable in their positions.
    """

    @property
    def support(self) -> float:
        return (self._has_closed_form and largest(self._jumps())) or super().support

    def _jumps(self) -> Tensor:
        """Return the distances (..., jumps) at which θ jumps."""
        raise NotImplementedError

    def _exact_weights(self, grid: Grid) -> Tensor:
        raise NotImplementedError

    def _exact_averages(self, edges: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _has_closed_form(self) -> bool:
        author = next(kind for kind in type(self).__mro__ if "_exact_weights" in vars(kind))
        return computes_as(self, cast(type[Kernel], author))

    def _weights(self, grid: Grid) -> Tensor:
        if self._has_closed_form:
            return self._exact_weights(grid)
        edges = self._tensor(np.arange(grid.cells + 1) * grid.dx)
        cell, r, masses = self._quadrature(edges)
        across = r / grid.dx - cell[:, None]
        return join_hats(*(_add_by(cell, masses * hat, grid.cells) / grid.dx for hat in (1 - across, across)))

    def _averages(self, edges: Tensor) -> Tensor:
        if self._has_closed_form:
            return self._exact_averages(edges)
        count = math.ceil(PIECES / len(edges))
        starts = edges[:-1, None] + edges.diff()[:, None] * self._tensor(np.arange(count) / count)
        piece, _, masses = self._quadrature(torch.cat([starts.flatten(), edges[-1:]]))
        return _add_by(piece // count, masses, len(edges) - 1) / edges.diff()

    def _quadrature(self, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cut the intervals between rising `edges` at the jumps, and apply Gauss–Legendre to each piece.

        Returns:
            Each piece's interval (pieces,), its nodes r (pieces, 6), and θ(r) times their weights.
        """
        jumps = self._jumps().to(edges)
        if jumps.ndim > 1:
            raise InputError(
                f"{type(self).__name__} changes `forward`, and so cannot have a jump of its own in each row of a "
                "batch. Write it as a Kernel with a sigmoid for the jump."
            )
        jumps = torch.where(jumps < edges[0], edges[0], torch.where(jumps > edges[-1], edges[-1], jumps))
        # θ takes its next value at a jump itself, so a jump on an edge has to be sorted before that edge.
        ends, order = torch.cat([edges[:1], jumps, edges[1:]]).sort(stable=True)
        interval = (order[:-1] > len(jumps)).cumsum(0)
        nodes, weights = self._tensor(QUADRATURE)
        low, high = ends[:-1, None], ends[1:, None]
        r = low + (high - low) * nodes
        # In a very short piece a node may round to the upper end, where it would see the value after the jump.
        r = r - (r.detach() - high.detach().nextafter(low.detach())).clamp(min=0)
        self._warn_of_parts()
        return interval, r, self._sample(r) * (high - low) * weights


def _add_by(interval: Tensor, masses: Tensor, count: int) -> Tensor:
    """Add up `masses` (..., pieces, nodes) by the interval of each piece."""
    totals = masses.sum(-1)
    return totals.new_zeros(*totals.shape[:-1], count).scatter_add(-1, interval.expand_as(totals), totals)


def hat_mass(radius: Tensor, grid: Grid) -> Tensor:
    """Return the weights (..., cells) of the kernel that is 1 for |r| < radius. They are exact, and smooth in it."""
    apart = torch.arange(grid.cells, dtype=radius.dtype, device=radius.device)
    reach = radius[..., None] / grid.dx
    upper, lower = (reach - apart).clamp(-1, 1), (-reach - apart).clamp(-1, 1)
    return (upper - upper * upper.abs() / 2) - (lower - lower * lower.abs() / 2)
