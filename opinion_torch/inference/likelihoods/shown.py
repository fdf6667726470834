"""Studies that record the opinions that each person saw, where θ is fitted to the moves by least squares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._devices import on_host
from ..._messages import InputError, option
from ...data.observations import Observations
from ...dynamics.linearize import parameter_jacobian
from ...grid import Grid
from ...kernels.base import Kernel
from ...kernels.piecewise import PiecewiseConstantKernel, is_binned
from ..folds import Fold
from ..model import Model, trainable
from ..observed.groups import clusters_of
from ..observed.moves import Moves
from ..robust import RANK_TOLERANCE, enough, summing
from ..scales import Scales
from .base import NO_INTERACTION, ONE_WEIGHT, HeldOut, Likelihood, Objective
from .errors import ErrorModel

NODES = 200  # distances, between which a kernel without bins is interpolated


class Design:
    """The moves of a study as a linear function of θ at a few distances, reduced once to a small triangle.

    The distances are the kernel's own bins if it has `edges`, and otherwise evenly spaced nodes. Moves are in points
    of the scale, and each row holds the root of its weight, the weights summing to 1.
    """

    def __init__(self, data: Observations, edges: tuple[float, ...] | None) -> None:
        self.edges, self.moves = edges, _moves(data)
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


@dataclass(frozen=True)
class MoveObjective(Objective):
    """The squared errors of the moves, over the mean squared move so that the loss has no unit."""

    model: Model
    design: Design

    @property
    def count(self) -> int:
        return len(self.design.target)

    @property
    def no_change(self) -> float:
        return 1.0

    def residuals(self) -> Tensor:
        return self._triangle[:, :-1] @ self.design.rates(self.model.solver.kernel) - self._triangle[:, -1]

    @torch.enable_grad()
    def linearize(self) -> tuple[Tensor, Tensor]:
        rates = parameter_jacobian(self.design.rates(self.model.solver.kernel), trainable(self.model))
        return self.residuals().detach(), self._triangle[:, :-1] @ rates

    def felt(self, edges: list[float]) -> Tensor:
        return torch.from_numpy(abs(self.design.in_bins(edges)).sum(0) > 0)

    @cached_property
    def _triangle(self) -> Tensor:
        return self.design.triangle / (float(np.linalg.norm(self.design.target)) or 1.0)


class ShownOpinions(Likelihood):
    """A move is the time that passed, times the mean of θ(|gap|)·gap over the opinions shown, plus an error.

    People also move alone: by a common shift, and by a part of the way to the mean first answer to their question.
    """

    fitted_to = "moves"
    profiled = jumps = ("solver.kernel.bound",)
    reported = (ONE_WEIGHT,)

    @staticmethod
    def suits(data: Observations) -> bool:
        return data.people is not None and data.people.shown is not None

    def options(self, data: Observations, given: dict[str, Any]) -> dict[str, Any]:
        usual = super().options(data, {"response_noise": 0})
        if other := [name for name, value in given.items() if value != usual.get(name)]:
            raise InputError(
                f"{getattr(option, other[0])} is part of a model of whole groups, but with {option.shown} the "
                "kernel is "
                f"fitted to each move as it stands. Leave it out, or fit the shares with {option('links', False)}."
            )
        return usual

    def objective(self, model: Model, data: Observations) -> MoveObjective:
        return MoveObjective(model, Design.of(data, model.solver.kernel))

    def loss(self, model: Model, data: Observations) -> float:
        return float(move_loss(model.solver.kernel, data))

    def error_model(self, model: Model, data: Observations, edges: list[float]) -> ErrorModel:
        kernel, design = model.solver.kernel, Design.of(data, model.solver.kernel)
        with torch.enable_grad():
            rates = parameter_jacobian(design.rates(kernel), trainable(model)).numpy()
        jacobian = np.hstack([design.matrix @ rates, design.in_bins(edges).toarray()])
        jacobian -= design.alone @ np.linalg.lstsq(design.alone, jacobian, rcond=RANK_TOLERANCE)[0]
        unit = np.linalg.norm(design.target) / len(design.target) ** 0.5 or 1.0
        return ErrorModel(design.errors(kernel) / unit, jacobian / unit, design.clusters)

    def visible(self, model: Model, data: Observations, edges: list[float]) -> np.ndarray:
        return self.objective(model, data).felt(edges).numpy()

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        if asked is not None:
            raise InputError(
                f"With {option.shown} the bootstrap resamples the clusters, which are people or the groups in which "
                f"they saw each other. Leave out {option.resample}."
            )
        return "clusters"

    def resampled(self, data: Observations, unit: str, rng: np.random.Generator) -> Observations:
        """The Bayesian bootstrap, which gives each cluster a random weight and so never leaves a bin empty."""
        people, clusters = _moves(data).people, _clusters(data)
        weights = torch.from_numpy(rng.exponential(size=clusters.max() + 1)[clusters])
        return replace(data, people=replace(people, weights=people.weights * weights[:, None]))

    def split(self, data: Observations) -> tuple[str, list[Fold]]:
        """Clusters are left out. Everyone's first answers stay in view, since they are not predicted."""
        moves, clusters = _moves(data), _clusters(data)
        moved = np.isin(np.arange(len(clusters)), moves.row[moves.measured])
        if not enough(clusters[moved]):
            return "none", []
        folds = np.searchsorted(np.unique(clusters[moved]), clusters) % self.folds

        def part(kept: np.ndarray) -> Observations:
            return replace(data, people=replace(moves.people, selected=torch.from_numpy(moved & kept)))

        return "people left out", [
            Fold(part(folds != k), part(folds == k), None, []) for k in range(self.folds)
        ]

    def fold_after(self, data: Observations, first: float, last: float) -> Fold:
        raise InputError(
            "A fit to opinions that were shown leaves out people, and not waves. Leave out after=."
        )

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        train, test = (Design.of(part, model.solver.kernel) for part in (fold.train, fold.test))
        squares = (
            np.square(test.errors(model.solver.kernel, train)) * test.moves.weight[test.moves.measured].sum()
        )
        labels, rows = np.unique(
            _clusters(fold.test)[test.moves.row[test.moves.measured]], return_inverse=True
        )
        return HeldOut(
            float(squares.sum()), torch.from_numpy(summing(rows) @ squares), torch.from_numpy(labels)
        )

    def baselines(self, model: Model, fold: Fold) -> dict[str, float]:
        moves = _moves(fold.test)
        weights, steps = moves.weight[moves.measured], moves.span * moves.move[moves.measured]
        return {"count": len(steps), "weight": float(weights.sum()), "no_change": float(weights @ steps**2)}

    def figures(self, losses: dict[str, float], baselines: dict[str, float]) -> dict[str, Any]:
        ratio = losses["model"] / losses[ONE_WEIGHT] if losses[ONE_WEIGHT] > 0 else None
        return {"error": losses["model"] / baselines["weight"], "ratio_to_one_weight": ratio}

    def rivals(self, fitted: Model, data: Observations) -> dict[str, Model]:
        flat = PiecewiseConstantKernel([0, 2 * Scales.of(data).span], [0.0])
        return {NO_INTERACTION: fitted.without_kernel(), ONE_WEIGHT: fitted.copy(kernel=flat)}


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


def _moves(data: Observations) -> Moves:
    moves = Moves.of(data) if ShownOpinions.suits(data) else None
    if moves is None:
        raise InputError(
            f"The moves need people who answered twice, and what they saw in between. Read the table with "
            f"{option.shown}, and without {option('panel', False)}."
        )
    return moves


def _clusters(data: Observations) -> np.ndarray:
    """(people,), the cluster of each, whether they are selected or not."""
    people = data.people
    return clusters_of(people, np.arange(len(people)))[0] if people else np.zeros(0, int)
