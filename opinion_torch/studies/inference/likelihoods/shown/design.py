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
from ...observed.trials import Trials, moves_of
from ...robust import summing

NODES = 200  # distances, between which a kernel without bins is interpolated
REACH = 3  # median distances, which the nodes span however wide the axis is. Ever coarser ones follow.


class Design:
    """The moves of a study as a linear function of θ at a few distances, reduced once to a small triangle.

    The distances are the kernel's own bins if it has `edges`, and otherwise the `nodes`. `root` turns the measured
    moves into points of the scale, times the root of weights that sum to 1.
    """

    def __init__(self, data: Observations, edges: tuple[float, ...] | None) -> None:
        self.moves = moves = shown_moves(data)
        self.edges, weights = edges, moves.weight[moves.measured]
        # Where distances are whole numbers, nodes much closer than 1 would leave a jump without a derivative.
        unit = np.diff(np.unique(np.r_[0, 1, np.nan_to_num(moves.shown_gaps).ravel().round(9)])).min()
        least = min(1, max(REACH * moves.usual_gap, unit * NODES / 2))
        reaches = moves.span * np.unique(np.minimum(1, least * 4.0 ** np.arange(16)))
        reaches = reaches[: 1 + reaches.searchsorted(moves.farthest)]
        self.grids = [Grid(0, reach * NODES / (NODES - 1), NODES) for reach in reaches]
        nodes = np.linspace(0, reaches, NODES, axis=1)
        self._used = (nodes > np.c_[[-1, *reaches[:-1]]]).ravel()
        self.nodes = nodes.ravel()[self._used]
        self.root = moves.span * np.sqrt(weights / weights.sum())
        self.target = self.root * moves.move[moves.measured]
        self.matrix = sparse.csr_array(self.in_bins(edges)) if edges else self._at_nodes()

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
        if self.edges:
            return kernel.averages(self.edges)
        return torch.cat([kernel.weights(grid) for grid in self.grids])[self._used]

    def in_bins(self, edges: Any) -> np.ndarray:
        """(steps, bins), the move that a rate of 1 in each bin makes."""
        return self.moves.gaps_by_distance(edges) * self.moves.duration[:, None]

    def _at_nodes(self) -> sparse.csr_array:
        gaps, nodes = self.moves.shown_gaps, self.nodes / self.moves.span
        rows, shown = np.nonzero(np.isfinite(gaps))
        size = self.moves.duration / np.isfinite(gaps).sum(1).clip(min=1)
        place = np.interp(np.abs(gaps[rows, shown]), nodes, np.arange(len(nodes)))
        below = place.astype(int).clip(max=len(nodes) - 2)
        values = size[rows] * gaps[rows, shown] * np.stack([1 - (place - below), place - below])
        return sparse.csr_array(
            (values.ravel(), (np.tile(rows, 2), np.r_[below, below + 1])), (len(gaps), len(nodes))
        )

    @cached_property
    def triangle(self) -> Tensor:
        """T with ‖T·(rates, −1)‖² the mean squared error, once the adjustment is fitted too."""
        moves, kept = self.moves, self.moves.measured
        both = sparse.hstack([self.matrix, moves.move[:, None]], format="csr")[kept] * self.root[:, None]
        # The constants stay sparse, since there may be thousands of questions.
        cells = moves.cell[kept]
        shares = self.root / np.sqrt(np.bincount(cells, np.square(self.root))[cells])
        constants = summing(cells) @ (both * shares[:, None]) * float("question" in moves.adjusted_for)
        controls = both.T @ moves.regression(np.zeros((len(kept), 0))).basis
        gram = (both.T @ both - constants.T @ constants).toarray() - controls @ controls.T
        sizes, axes = np.linalg.eigh(gram)
        return torch.from_numpy(np.sqrt(sizes.clip(min=0))[:, None] * axes.T)

    def errors(self, kernel: Kernel) -> np.ndarray:
        """(steps,), model minus data. The adjustment is fitted to the measured steps, and applied to all."""
        predicted = self.matrix @ self.rates(kernel).numpy(force=True)
        return self.moves.adjusted((predicted - self.moves.move)[:, None])[:, 0]


_DESIGNS: WeakKeyDictionary[Observations, dict[Any, Design]] = WeakKeyDictionary()


@on_host
def move_loss(kernel: Kernel, data: Observations) -> Tensor:
    """The loss for opinions that were shown: half the mean squared error of people's moves, in points of the scale.

    A move is predicted as the time that passed, times the mean of θ(|gap|)·gap over the opinions that the person saw.
    It is adjusted as `observe` says, usually for a constant for each question and a step toward its mean first answer.
    The data is reduced once, so later calls take the same time for any number of trials.

    Args:
        kernel: any `Kernel`, on any device.
        data: from `read_table` with `shown`.

    Returns:
        The loss, which is differentiable in the kernel's parameters.

    Examples:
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
    kernel._axis = data.scale
    rates = design.rates(kernel)
    triangle = design.triangle.to(rates, copy=True)
    return (triangle[:, :-1] @ rates - triangle[:, -1]).square().sum() / 2


def shown_moves(data: Observations) -> Trials:
    if not isinstance(moves := moves_of(data), Trials):
        raise InputError(
            f"The moves need people who answered twice, and what they saw in between. Read the table with "
            f"{option.shown}, and without {option('panel', False)}."
        )
    return moves
