"""The moves toward opinions that were shown, as a linear regression on θ, and the loss that this gives."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ....._support.devices import on_host
from ....._support.messages import InputError, option
from .....grid import Grid
from .....kernels.base import Kernel
from .....kernels.piecewise import is_binned
from .....training.data.observations import Observations
from ...observed.groups import clusters_of
from ...observed.moves import Moves
from ...robust import RANK_TOLERANCE

NODES = 200  # distances, between which a kernel without bins is interpolated


class Design:
    """The moves of a study as a linear function of θ at a few distances, reduced once to a small triangle.

    The distances are the kernel's own bins if it has `edges`, and otherwise evenly spaced nodes. Moves are in points
    of the scale, and each row holds the root of its weight, the weights summing to 1.
    """

    def __init__(self, data: Observations, edges: tuple[float, ...] | None) -> None:
        self.edges, self.moves = edges, shown_moves(data)
        moves, kept = self.moves, self.moves.measured
        self.grid = Grid(0, moves.span * NODES / (NODES - 1), NODES)
        self.root = moves.span * np.sqrt(moves.weight[kept] / moves.weight[kept].sum())
        self.target, self.alone = self.root * moves.move[kept], self.root[:, None] * moves.alone[kept]
        self.matrix = self.in_bins(edges) if edges else self._at_nodes()
        self.clusters = clusters_of(moves.people, moves.row[kept])[0]

    @classmethod
    def of(cls, data: Observations, kernel: Kernel) -> "Design":
        """The design that suits the kernel. It is kept for as long as the data is."""
        edges = tuple(kernel.edges.tolist()) if is_binned(kernel) else None
        known = _DESIGNS.setdefault(data, {})
        if edges not in known:
            known[edges] = cls(data, edges)
        return known[edges]

    def rates(self, kernel: Kernel) -> Tensor:
        """θ in each bin or at each node. A node averages over its neighbourhood, so a jump in θ has a derivative."""
        kernel._check()
        return kernel.averages(self.edges) if self.edges else kernel.weights(self.grid)

    def in_bins(self, edges: Any) -> sparse.csr_array:
        """(moves, bins), the move that a rate of 1 in each bin makes."""
        gaps = self.moves.gaps_by_distance(edges) * self.moves.duration[:, None]
        return sparse.csr_array(self.root[:, None] * gaps[self.moves.measured])

    def _at_nodes(self) -> sparse.csr_array:
        gaps = self.moves.shown_gaps[self.moves.measured]  # type: ignore[index]
        rows, shown = np.nonzero(np.isfinite(gaps))
        size = self.root * self.moves.duration[self.moves.measured] / np.isfinite(gaps).sum(1).clip(min=1)
        place = (np.abs(gaps[rows, shown]) * (NODES - 1)).clip(max=NODES - 1)
        below = place.astype(int).clip(max=NODES - 2)
        values = size[rows] * gaps[rows, shown] * np.stack([1 - (place - below), place - below])
        return sparse.csr_array(
            (values.ravel(), (np.tile(rows, 2), np.r_[below, below + 1])), (len(gaps), NODES)
        )

    @cached_property
    def triangle(self) -> Tensor:
        """T with ‖T·(rates, −1)‖² the mean squared error, once what people do alone is fitted too."""
        both = sparse.hstack([self.matrix, self.target[:, None]], format="csr")
        shared = (both.T @ self.alone).T
        gram = (both.T @ both).toarray() - shared.T @ np.linalg.pinv(self.alone.T @ self.alone) @ shared
        sizes, axes = np.linalg.eigh(gram)
        return torch.from_numpy(np.sqrt(sizes.clip(min=0))[:, None] * axes.T)

    def errors(self, kernel: Kernel, fitted_on: "Design | None" = None) -> np.ndarray:
        """(moves,), model minus data. What people do alone is fitted to these moves, or to those of `fitted_on`."""
        rates, known = self.rates(kernel).numpy(force=True), fitted_on or self
        alone = np.linalg.lstsq(known.alone, known.target - known.matrix @ rates, rcond=RANK_TOLERANCE)[0]
        return self.matrix @ rates + self.alone @ alone - self.target


_DESIGNS: WeakKeyDictionary[Observations, dict[Any, Design]] = WeakKeyDictionary()


@on_host
def move_loss(kernel: Kernel, data: Observations) -> Tensor:
    """The loss for opinions that were shown: half the mean squared error of people's moves, in points of the scale.

    A move is predicted as the time that passed, times the mean of θ(|gap|)·gap over the opinions that the person saw.
    What people do alone, which is a common shift and a step toward the mean first answer, is fitted within each call.
    The data is reduced once, so later calls take the same time for any number of trials.

    Args:
        kernel: any `Kernel`, on any device.
        data: from `read_table` with `shown`.

    Returns:
        The loss, which is differentiable in the kernel's parameters.

    Example:
        >>> import pandas as pd
        >>> import opinion_torch as ot
        >>> trials = pd.DataFrame({"first": [20, 40, 60, 80], "advice": [60, 20, 90, 70], "second": [40, 30, 75, 75]})
        >>> data = ot.read_table(trials, waves="first,second", shown="advice", scale=(0, 100))
        >>> round(ot.move_loss(ot.PiecewiseConstantKernel([0, 100], [0.5]), data).item(), 6)
        0.0
    """
    if not isinstance(kernel, Kernel):
        raise TypeError("kernel must be a Kernel, such as result.kernel or solver.kernel.")
    design = Design.of(data, kernel)
    rates = design.rates(kernel)
    triangle = design.triangle.to(rates, copy=True)
    return (triangle[:, :-1] @ rates - triangle[:, -1]).square().sum() / 2


def shown_moves(data: Observations) -> Moves:
    moves = Moves.of(data) if data.people is not None and data.people.shown is not None else None
    if moves is None:
        raise InputError(
            f"The moves need people who answered twice, and what they saw in between. Read the table with "
            f"{option.shown}, and without {option('panel', False)}."
        )
    return moves
