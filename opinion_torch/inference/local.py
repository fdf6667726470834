"""A fit seen from close by: its weighted residuals, and their derivatives in the parameters and in the bins."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..kernels.piecewise import bin_weights
from ..optim.vectors import flatten
from .cases import resets_to_average
from .losses import Objective
from .model import parameter_groups, per_entry, trainable, variant
from .noise import can_weigh
from .quadratic import Quadratic
from .result import FitResult
from .scatter import MANY_POPULATIONS, Scatter, estimate_scatter


class Local:
    """Columns run over the kernel's trainable entries, then the terms', then the bins that it is reported in.

    `point` and `slopes` are in natural sizes; multiply by `scale` for the user's units.
    """

    def __init__(self, result: FitResult, by_noise: bool) -> None:
        solver, data = variant(result.solver), result.data
        self.objective = objective = Objective(solver, data)
        self.sized, self.edges = by_noise and data.sizes is not None, objective.edges
        extra = bin_weights(self.edges, solver.grid)
        if not by_noise:
            shares, slopes, _ = objective.cases.linearize(solver, extra)
        else:
            if data.initial is None and not resets_to_average(solver):
                first = solver.grid.cdf(result.initial, objective.cases.thresholds)
                objective.cases = replace(objective.cases, first=first)
                for _ in range(0 if can_weigh(data) else 2):  # such a fit took the first wave as it stood
                    objective.reweigh()
            shares, slopes = objective.reweigh(extra)

        self.groups = parameter_groups(solver, objective.scales)
        averages = solver.kernel.averages(self.edges).detach().cpu().numpy()
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), objective.scales.rate)]
        self.point = np.r_[flatten(trainable(solver)).cpu().numpy(), averages] / self.scale
        self.lower = np.r_[np.where(per_entry(self.groups, "lower") < 0, -np.inf, 0), np.zeros(len(averages))]
        root, shape = objective.count**0.5, objective.seen.shape
        self.residuals = root * objective.weighted(objective.errors(shares)).reshape(shape).numpy()
        self.slopes = root * objective.weighted(slopes).reshape(*shape, -1).numpy() * self.scale

        own, total = len(flatten(trainable(solver.kernel))), len(self.scale) - len(averages)
        self.parameter_columns = list(range(total))
        self.bin_columns = [*range(total, len(self.scale)), *range(own, total)]  # the bins, then the terms

    def model(self, columns: list[int]) -> tuple[Quadratic, Scatter]:
        """The quadratic in these columns, and the scatter that its best point leaves."""
        slopes, point = self.slopes[..., columns], self.point[columns]
        jacobian = slopes.reshape(-1, len(columns))
        quadratic = Quadratic.around(point, self.residuals.ravel(), jacobian, self.lower[columns])
        left = self.residuals + slopes @ (quadratic.minimum()[0] - point)
        seen, population = self.objective.seen.numpy(), self.objective.cases.population.numpy()
        return quadratic, estimate_scatter(left, slopes, seen, population, self.sized)

    def limits(self, wanted: list[int], free: list[int]) -> np.ndarray:
        """(2, wanted), 95% limits in the user's units while the columns `free` vary. They hold the estimate."""
        limits = np.tile(self.point[wanted], (2, 1))
        if wanted:
            quadratic, scatter = self.model(free)
            rises = stats.t.ppf(0.975, scatter.degrees) ** 2 * scatter.factor
            low, high = np.transpose([quadratic.profile(free.index(c), rises[free.index(c)]) for c in wanted])
            limits = np.stack([np.minimum(low, limits[0]), np.maximum(high, limits[1])])
        return limits * self.scale[wanted]


def views(result: FitResult) -> list[Local]:
    """One for each account of the noise that the data leaves open. Intervals hold under all of them."""
    data = result.data
    if data.sizes is None and data.initial is not None:  # bare shares from a known start are no poll
        return [Local(result, by_noise=False)]
    if can_weigh(data) or len(data.populations) < MANY_POPULATIONS:
        return [Local(result, by_noise=True)]
    return [Local(result, by_noise=True), Local(result, by_noise=False)]
