"""A fit seen from close by: its whitened residuals, and their derivatives in the parameters and in the bins."""

from dataclasses import replace

import numpy as np

from ..optim.vectors import flatten
from .cases import resets_to_average
from .losses import Objective
from .model import bin_weights, parameter_groups, per_entry, trainable, variant
from .quadratic import Quadratic
from .result import FitResult
from .scatter import Scatter, estimate_scatter


class Local:
    """Columns run over the kernel's trainable entries, then the terms', then the bins that it is reported in.

    `point` and `slopes` are in natural sizes; multiply by `scale` for the user's units.
    """

    def __init__(self, result: FitResult) -> None:
        solver, data = variant(result.solver), result.data
        self.objective = objective = Objective(solver, data)
        self.sized, self.edges = data.sizes is not None, objective.edges
        extra = bin_weights(self.edges, solver.grid)
        if self.sized or data.initial is None:
            if self.sized and data.initial is None and not resets_to_average(solver):
                first = solver.grid.cdf(result.initial, objective.cases.thresholds)
                objective.cases = replace(objective.cases, first=first)
            self.shares, slopes = objective.reweigh(extra)
        else:  # bare shares from a known start are no poll, so all count the same
            self.shares, slopes, _ = objective.cases.linearize(solver, extra)

        self.groups = parameter_groups(solver, objective.scales)
        averages = solver.kernel.averages(self.edges).detach().cpu().numpy()
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), objective.scales.rate)]
        self.point = np.r_[flatten(trainable(solver)).cpu().numpy(), averages] / self.scale
        self.lower = np.r_[
            np.where(per_entry(self.groups, "lower") < 0, -np.inf, 0.0), np.zeros(len(averages))
        ]
        root, shape = objective.count**0.5, objective.seen.shape
        self.residuals = root * objective.weighted(objective.errors(self.shares)).reshape(shape).numpy()
        self.slopes = root * objective.weighted(slopes).reshape(*shape, -1).numpy() * self.scale

        own, total = len(flatten(trainable(solver.kernel))), len(self.scale) - len(averages)
        self.parameter_columns = list(range(total))
        self.bin_columns = [*range(total, len(self.scale)), *range(own, total)]  # the bins, then the terms

    def model(self, columns: list[int]) -> tuple[Quadratic, Scatter]:
        """The quadratic in these columns, and the scatter that its best point leaves."""
        slopes, point = self.slopes[..., columns], self.point[columns]
        quadratic = Quadratic.around(
            point, self.residuals.ravel(), slopes.reshape(-1, len(columns)), self.lower[columns]
        )
        left = self.residuals + slopes @ (quadratic.minimum()[0] - point)
        seen, population = self.objective.seen.numpy(), self.objective.cases.population.numpy()
        return quadratic, estimate_scatter(left, slopes, seen, population, self.sized)
