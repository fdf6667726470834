"""The objective for shares: their weighted errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .....kernels.piecewise import bin_weights
from ...densities import possible_shares
from ...model import Model
from ..base import Objective
from ..multinomial import Whitening, covariance
from ..runs import Linear, Runs

# Weights map (rows, waves, thresholds, columns) to (rows, waves × thresholds, columns).
Weights = Callable[[Tensor], Tensor]
WORTH_OF_A_WAVE = 2.5  # (Σλ)² / Σλ² over the eigenvalues of a Brownian bridge


@dataclass(frozen=True)
class ShareObjective(Objective):
    """The weighted errors of some runs. Only the model's parameters ever change; new weights make a new objective.

    Attributes:
        observed_first: the first wave as polled. `runs.first` may be a better estimate of it.
        carried_noise: what the difference between those two adds to the later shares.
        expected: the shares whose sampling noise the weights undo, if they do.
    """

    runs: Runs
    weights: Weights
    observed_first: Tensor
    carried_noise: Tensor | float = 0.0
    expected: Tensor | None = None

    @property
    def model(self) -> Model:  # type: ignore[override]
        return self.runs.model

    @cached_property
    def count(self) -> int:
        return int(self.runs.seen.sum())

    @cached_property
    def independent(self) -> float:
        """How many independent errors the residuals are worth. A wave's cumulative shares err together."""
        if self.expected is not None:
            return self.count
        return min(self.count, WORTH_OF_A_WAVE * int(self.runs.seen.any(-1).sum()))

    @cached_property
    def no_change(self) -> float:
        """‖r‖² if every wave were predicted to repeat the first."""
        return float(self.weighted(self.observed_first[:, None] - self.runs.target).square().sum())

    def residuals(self) -> Tensor:
        return self.weighted(self.errors(self.runs.predict())).flatten()

    def linearize(self) -> tuple[Tensor, Tensor]:
        return self._residuals_and_jacobian(self.runs.linearize())

    def grid_error(self) -> float:
        try:
            finer = replace(self, runs=replace(self.runs, model=self.model.refined())).residuals()
        except (RuntimeError, IndexError, ValueError):  # A user's term may be written for its own grid alone.
            return 0.0
        return float((finer - self.residuals()).square().sum())

    def felt(self, edges: list[float]) -> Tensor:
        runs = replace(self.runs, model=self.model.copy().requires_grad_(False))
        jacobian = runs.linearize(bin_weights(edges, self.model.solver.grid)).jacobian
        return jacobian[runs.seen].abs().amax(0) > 1e-11 * runs.elapsed.max()

    def error_fields(self, linear: Linear) -> dict[str, Any]:
        """The parts of a `SeriesErrors` under these weights, with each population as a cluster."""
        seen = self.runs.seen.numpy()
        residuals, jacobian = self._residuals_and_jacobian(linear)
        return {
            "residuals": self.count**0.5 * residuals.numpy(),
            "jacobian": self.count**0.5 * jacobian.numpy(),
            "clusters": self.runs.population.numpy().repeat(seen[0].size),
            "seen": seen,
        }

    def _residuals_and_jacobian(self, linear: Linear) -> tuple[Tensor, Tensor]:
        residuals = self.weighted(self.errors(linear.shares)).flatten()
        return residuals, self.weighted(linear.jacobian).flatten(0, 1)

    def errors(self, shares: Tensor) -> Tensor:
        """Model minus data, as if the run had started from the first wave as observed. Gaps are zero."""
        return (shares + self.carried_noise - self.runs.target).where(self.runs.seen, 0.0)

    def weighted(self, errors: Tensor) -> Tensor:
        """(rows, waves, thresholds[, columns]) to (rows, residuals, columns), scaled so that squares sum to a mean."""
        errors = errors if errors.ndim == 4 else errors[..., None]
        return self.weights(errors.where(self.runs.seen[..., None], 0.0)) / self.count**0.5

    def weighed_by_noise(self, linear: Linear, first_root: Tensor, stride: float = 1.0) -> Self:
        """Return the objective with its weights moved, by `stride`, to those for multinomial noise around `linear`."""
        runs = self.runs
        expected = linear.shares if self.expected is None else self.expected.lerp(linear.shares, stride)
        weights = Whitening(covariance(expected, runs.sizes), first_root, linear.initial_jacobian, runs.seen)
        noise = (self.observed_first - runs.first)[:, : linear.initial_jacobian.shape[-1]]
        carried = torch.einsum("rwts,rs->rwt", linear.initial_jacobian, noise)
        return replace(self, weights=weights, expected=expected, carried_noise=carried)

    def with_better_start(self, stride: float = 1.0) -> Self:
        """Return the objective with a first wave that is estimated from all waves. That takes weights for noise."""
        if not isinstance(self.weights, Whitening):
            return self
        noise = self.weights.first_wave_noise(self.errors(self.runs.predict())[..., None])
        first = self.runs.first.lerp(possible_shares(self.observed_first - noise), stride)
        return replace(self, runs=replace(self.runs, first=first))
