"""Studies that record the opinions that each person saw, where θ is fitted to the moves by least squares."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....._support.messages import InputError, option
from .....dynamics.linearize import parameter_jacobian
from .....kernels.parametric import ConfidenceBoundKernel
from .....kernels.piecewise import PiecewiseConstantKernel
from .....training.data.observations import Observations
from ...folds import Fold
from ...model import Model, trainable
from ...observed.groups import clusters_of
from ...observed.trials import Trials
from ...response import Response
from ...robust import enough, summing
from ...scales import Scales
from ..base import NO_INTERACTION, ONE_WEIGHT, Doubt, HeldOut, Likelihood, Objective
from ..errors import AdjustedErrors, ErrorModel
from .blur import blur
from .design import Design, move_loss, shown_moves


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
        return torch.from_numpy(self.design.in_bins(edges)[self.design.moves.measured].any(0))

    @cached_property
    def _triangle(self) -> Tensor:
        return self.design.triangle / (float(np.linalg.norm(self.design.target)) or 1.0)


class ShownOpinions(Likelihood):
    """A move is the time that passed, times the mean of θ(|gap|)·gap over the opinions shown, plus an error.

    `Trials` says what the moves are adjusted for.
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

    def scales(self, model: Model, data: Observations) -> Scales:
        return Scales.of(data)._replace(ceiling=np.inf)  # There is no solver for a fast rate to slow down.

    def complete(self, model: Model, data: Observations, response_noise: object) -> None:
        model.response = None if response_noise is None else Response()  # The answers are known to be exact.

    def objective(self, model: Model, data: Observations) -> MoveObjective:
        return MoveObjective(model, Design.of(data, model.solver.kernel))

    def resolution(self, data: Observations, distance: float) -> float:
        """Return the spacing of the nodes. Beyond the last nobody was shown anything, so one step crosses that."""
        nodes = Design.of(data, ConfidenceBoundKernel(1.0)).nodes
        return max(float(np.interp(distance, nodes, np.gradient(nodes))), distance - nodes[-1])

    def loss(self, model: Model, data: Observations) -> float:
        return float(move_loss(model.solver.kernel, data))

    def error_model(self, model: Model, data: Observations, edges: list[float]) -> ErrorModel:
        kernel, design = model.solver.kernel, Design.of(data, model.solver.kernel)
        with torch.enable_grad():
            rates = parameter_jacobian(design.rates(kernel), trainable(model)).numpy()
        moves, unit = design.moves, np.linalg.norm(design.target) / len(design.target) ** 0.5 or 1.0
        columns = np.column_stack([design.errors(kernel), design.matrix @ rates, design.in_bins(edges)])
        columns = design.root[:, None] / unit * moves.adjusted(columns)[moves.measured]
        adjustment = moves.regression(np.zeros((len(moves.row), 0)))
        return AdjustedErrors(columns[:, 0], columns[:, 1:], adjustment.clusters, adjustment=adjustment)

    def possible_bias(self, model: Model, data: Observations, edges: list[float]) -> np.ndarray:
        return np.zeros(len(edges) - 1) if model.response else blur(shown_moves(data), edges)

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
        people, clusters = shown_moves(data).people, _clusters(data)
        weights = torch.from_numpy(rng.exponential(size=clusters.max() + 1)[clusters])
        return replace(data, people=replace(people, weights=people.weights * weights[:, None]))

    def split(self, data: Observations) -> tuple[str, list[Fold]]:
        """Clusters are left out. Everyone's first answers stay in view, since they are not predicted."""
        moves, clusters = shown_moves(data), _clusters(data)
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

    def doubts(self, model: Model, data: Observations) -> Iterator[Doubt]:
        trials = shown_moves(data)
        if (person := trials.people.person) is not None and not enough(ids := person.numpy()[trials.row]):
            yield "few people", {"count": len(np.unique(ids))}
        steps, weight = trials.decisive()
        if steps:
            yield "decisive", {"count": len(steps), "rows": _listed(data, trials, steps), **weight}

    def held_out(self, model: Model, fold: Fold) -> HeldOut:
        kernel, test = model.solver.kernel, shown_moves(fold.test)
        errors = Design.of(fold.train, kernel).errors(kernel)
        squares = (test.weight * np.square(test.span * errors))[test.measured]
        labels, rows = np.unique(_clusters(fold.test)[test.row[test.measured]], return_inverse=True)
        return HeldOut(
            float(squares.sum()), torch.from_numpy(summing(rows) @ squares), torch.from_numpy(labels)
        )

    def baselines(self, model: Model, fold: Fold) -> dict[str, float]:
        moves = shown_moves(fold.test)
        weights, steps = moves.weight[moves.measured], moves.span * moves.move[moves.measured]
        return {"count": len(steps), "weight": float(weights.sum()), "no_change": float(weights @ steps**2)}

    def figures(self, losses: dict[str, float], baselines: dict[str, float]) -> dict[str, Any]:
        ratio = losses["model"] / losses[ONE_WEIGHT] if losses[ONE_WEIGHT] > 0 else None
        return {"error": losses["model"] / baselines["weight"], "ratio_to_one_weight": ratio}

    def rivals(self, fitted: Model, data: Observations) -> dict[str, Model]:
        flat = PiecewiseConstantKernel([0, 2 * Scales.of(data).span], [0.0])
        return {NO_INTERACTION: fitted.without_kernel(), ONE_WEIGHT: fitted.copy(kernel=flat)}


def _clusters(data: Observations) -> np.ndarray:
    """(people,), the cluster of each, whether they are selected or not."""
    people = data.people
    return clusters_of(people, np.arange(len(people)))[0] if people else np.zeros(0, int)


def _listed(data: Observations, trials: Trials, steps: list[int]) -> str:
    """Return what these trials hold, since the data keeps neither ids nor the numbers of rows."""
    rows = trials.low + trials.span * (trials.before + np.stack([0 * trials.gap, trials.gap, trials.move])).T
    names = [f" in {name!r}" * (len(data.populations) > 1) for name in data.populations]
    counts = Counter(", ".join(f"{x:.6g}" for x in rows[k].round(9)) + names[trials.group[k]] for k in steps)
    listed = "; ".join(text + f" ({count} times)" * (count > 1) for text, count in counts.items())
    return f"{listed}, on the {data.axis.kind} axis" if data.axis else listed
