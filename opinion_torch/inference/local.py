"""A fit seen from close by: its weighted residuals, and their derivatives in the parameters and in the bins."""

from dataclasses import replace

import numpy as np
from scipy import stats
from torch import Tensor

from ..kernels.piecewise import bin_weights
from ..optim.vectors import flatten
from .losses import Objective
from .model import parameter_groups, per_entry, trainable, variant
from .noise import can_weigh
from .quadratic import Quadratic
from .result import FitResult
from .scatter import MANY_GROUPS, Scatter, estimate_scatter
from .spurious import discounted, spurious_information


class Local:
    """Columns run over the kernel's trainable entries, then the terms', then the bins that it is reported in.

    `point` and `slopes` are in natural sizes; multiply by `scale` for the user's units.
    """

    def __init__(self, result: FitResult, by_noise: bool) -> None:
        solver, data = variant(result.solver), result.data
        self.objective = objective = Objective(solver, data)
        self.sized, self.edges = by_noise and data.sizes is not None, objective.edges
        self.stepwise = by_noise and bool(data.panel)  # a panel's errors add up, so its steps are independent

        self.groups = parameter_groups(solver, objective.scales)
        averages = solver.kernel.averages(self.edges).detach().cpu().numpy()
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), objective.scales.rate)]
        self.point = np.r_[flatten(trainable(solver)).cpu().numpy(), averages] / self.scale
        self.lower = np.r_[np.where(per_entry(self.groups, "lower") < 0, -np.inf, 0), np.zeros(len(averages))]
        own, total = len(flatten(trainable(solver.kernel))), len(self.scale) - len(averages)
        self.parameter_columns = list(range(total))
        self.bin_columns = [*range(total, len(self.scale)), *range(own, total)]  # the bins, then the terms

        extra, noisy_start = bin_weights(self.edges, solver.grid), by_noise and objective.estimates_start
        if noisy_start:
            first = solver.grid.cdf(result.initial, objective.cases.thresholds)
            objective.cases = replace(objective.cases, first=first)
            for _ in range(0 if can_weigh(data) else 2):  # such a fit took the first wave as it stood
                objective.reweigh()
        shares, slopes = (
            objective.reweigh(extra) if by_noise else objective.cases.linearize(solver, extra)[:2]
        )
        self.residuals = self._weighted(objective.errors(shares)[..., None])[..., 0]
        self.slopes = self._weighted(slopes) * self.scale

        self.spurious = np.zeros((len(self.scale), len(self.scale)))
        if noisy_start:  # the first wave scatters as much as the others
            ratio = max(np.square(self.residuals).sum() / objective.count, float(self.sized))
            noise = spurious_information(objective, extra, slopes)
            self.spurious = ratio * noise * np.outer(self.scale, self.scale)

    def model(self, columns: list[int]) -> tuple[Quadratic, Scatter]:
        """The quadratic in these columns, and the scatter that its best point leaves."""
        point, seen = self.point[columns], self.objective.seen.numpy()
        jacobian = self.slopes[..., columns].reshape(-1, len(columns))
        jacobian = discounted(jacobian, self.spurious[np.ix_(columns, columns)])
        quadratic = Quadratic.around(point, self.residuals.ravel(), jacobian, self.lower[columns])
        slopes = jacobian.reshape(*seen.shape, -1)
        left = self.residuals + slopes @ (quadratic.minimum()[0] - point)

        groups = np.broadcast_to(self.objective.cases.population.numpy()[:, None], seen.shape[:2])
        if self.stepwise and len(np.unique(groups)) < MANY_GROUPS:
            groups = np.arange(groups.size).reshape(groups.shape)
        return quadratic, estimate_scatter(left, slopes, seen, groups, self.sized and not self.stepwise)

    def limits(self, wanted: list[int], free: list[int]) -> np.ndarray:
        """(2, wanted), 95% limits in the user's units while the columns `free` vary. They hold the estimate."""
        limits = np.tile(self.point[wanted], (2, 1))
        if wanted:
            quadratic, scatter = self.model(free)
            rises = stats.t.ppf(0.975, scatter.degrees) ** 2 * scatter.factor
            low, high = np.transpose([quadratic.profile(free.index(c), rises[free.index(c)]) for c in wanted])
            limits = np.stack([np.minimum(low, limits[0]), np.maximum(high, limits[1])])
        return limits * self.scale[wanted]

    def _weighted(self, errors: Tensor) -> np.ndarray:
        """(rows, waves, thresholds, columns), in units of the noise."""
        if self.stepwise:
            errors = errors.where(self.objective.seen[..., None], 0.0)
            errors = errors.diff(dim=1, prepend=0 * errors[:, :1])
        return self.objective.count**0.5 * self.objective.weighted(errors).reshape(errors.shape).numpy()


def views(result: FitResult) -> list[Local]:
    """One for each account of the noise that the data leaves open. Intervals hold under all of them."""
    data = result.data
    if data.sizes is None and data.initial is not None and not data.panel:  # such bare shares are no poll
        return [Local(result, by_noise=False)]
    if can_weigh(data) or len(data.populations) < MANY_GROUPS:
        return [Local(result, by_noise=True)]
    return [Local(result, by_noise=True), Local(result, by_noise=False)]
