"""A fit seen from close by: χ² as a quadratic in its parameters and in the kernel's rate in each bin."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import stats

from ....kernels.piecewise import bin_weights
from ..model import COMPROMISE, PACE, Model, report_edges
from ..records import Fitted
from ..search.parameters import parameter_groups, per_entry
from .quadratic import Quadratic

Columns = tuple[int, ...]


class LinearisedFit:
    """The linearisation at one model. Columns run over its trainable entries, and then over the reported bins.

    Attributes:
        point, lower, upper, scale: the model's values and their bounds in natural sizes, and those sizes.
        parameter_columns, bin_columns: two ways of letting everything vary. In the second, the bins stand in for
            the kernel's own parameters, so that each may move up or down whatever the kind of kernel.
    """

    def __init__(self, result: Fitted, model: Model | None = None, edges: list[float] | None = None) -> None:
        self.result, self.model, self.scales = result, (model or result._model).copy(), result._scales
        if (revision := self.model.revision) is not None and not revision.rate:
            # The size of jumps that nobody makes is wherever the search left it, so the usual one stands in.
            revision.spread.data.fill_(revision.limits("spread", self.scales.span)[2])  # type: ignore[index]
            revision.shift.data.zero_()
        kernel, self.groups = self.model.solver.kernel, parameter_groups(self.model, self.scales)
        self.edges = edges or report_edges(kernel, result.data)
        self._paths = per_entry(self.groups, "path").astype(str)
        averages, count = kernel.averages(self.edges).detach().numpy(), len(self._paths)
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), self.scales.rate)]
        self.point = np.r_[self.model.vector(), averages] / self.scale
        self.parameter_columns, self.bins = tuple(range(count)), tuple(range(count, len(self.scale)))
        own = self.columns_of("solver.kernel.")
        self.bin_columns = self.bins + tuple(column for column in self.parameter_columns if column not in own)

        # The upper bound of a rate only keeps the search in range, but the bounds of the noise and of μ are facts.
        self.lower = np.r_[np.where(per_entry(self.groups, "signed"), -np.inf, 0), np.zeros(len(averages))]
        self.upper, facts = np.full(len(self.scale), np.inf), list(self.columns_of("response.", COMPROMISE))
        self.lower[facts], self.upper[facts] = (
            per_entry(self.groups, end)[facts] / self.scale[facts] for end in ("lower", "upper")
        )
        # A later step shows only θ times its pace. Along the tangent of that curve the pace would reach 0 as soon
        # as θ had doubled, so a bound on it would cut the interval of θ short.
        self.lower[list(self.columns_of(PACE))] = -np.inf
        self.errors = result.likelihood.error_model(self.model, result.data, self.edges)
        self._unbounded = cache(self._reduce)

    def columns_of(self, *prefixes: str) -> Columns:
        """The columns of the parameters whose paths begin with one of these."""
        return tuple(column for column, path in enumerate(self._paths) if path.startswith(prefixes))

    def jacobian(self, columns: Columns) -> np.ndarray:
        """The residuals' Jacobian in these columns, in natural sizes."""
        return self.errors.corrected_jacobian(list(columns), self.scale[list(columns)])

    def quadratic(self, columns: Columns) -> Quadratic:
        """χ² while these columns vary within their bounds."""
        return replace(
            self._unbounded(columns), lower=self.lower[list(columns)], upper=self.upper[list(columns)]
        )

    def dispersions(self, columns: Columns, contrasts: np.ndarray) -> np.ndarray:
        """(contrasts, 2): by how much each combination of these columns varies more than χ² says, and its degrees."""
        return self.errors.dispersions(self._leftover(columns), self.jacobian(columns), contrasts)

    def critical_values(self, columns: Columns, contrasts: np.ndarray, level: float) -> np.ndarray:
        """For each combination of these columns, the rise in χ² at which its interval ends."""
        dispersion, degrees = self.dispersions(columns, contrasts).reshape(-1, 2).T
        least = stats.chi2.ppf(level, 1) * self.errors.least
        rises = np.maximum(stats.f.ppf(level, 1, degrees.clip(max=1e9)) * dispersion, least)
        jumps = contrasts[:, np.isin(columns, self.columns_of(*self.result.likelihood.jumps))].any(1)
        if jumps.any():
            # The place of a jump follows Hansen's law. Only the few trials next to it have a slope in it, and
            # those may fit by chance, so its dispersion is at least that of the whole kernel.
            dispersion = np.maximum(dispersion, self.kernel_dispersion(self.bin_columns)[0])
        return np.where(jumps, -2 * np.log(1 - level**0.5) * dispersion, rises)

    def kernel_dispersion(self, columns: Columns) -> tuple[float, float]:
        """One dispersion for tests of all the bins, which come first in these columns, and its degrees of freedom."""
        found = self.dispersions(columns, np.eye(len(self.bins), len(columns)))
        known = found[np.isfinite(found[:, 0])]
        dispersion, degrees = np.median(known, 0) if len(known) else (np.inf, 1.0)
        return max(float(dispersion), self.errors.least), min(float(degrees), 1e9)

    def relative_dispersion(self) -> float:
        """How many times more the bins vary than the plain size of the residuals would make them."""
        count = max(1, np.count_nonzero(self.errors.residuals))
        size = np.square(self._leftover(self.bin_columns)).sum() / count
        return self.kernel_dispersion(self.bin_columns)[0] / max(size, self.errors.least, 1e-300)

    @property
    def scatter(self) -> float | None:
        return self.errors.scatter(self._leftover(self.bin_columns), self.jacobian(self.bin_columns))

    def pull(self) -> tuple[float, np.ndarray]:
        """The pull here, and its gradient in `bin_columns`. Both are in natural rates."""
        here, gradient = replace(self.result, solver=self.model.solver), np.zeros(len(self.scale))
        shares = bin_weights(self.edges, self.model.solver.grid) @ here._gaps
        gradient[list(self.bins)] = 2 * min(here.compromise, 1 - here.compromise) * shares.numpy()
        gradient[list(self.columns_of(COMPROMISE))] = (2 if here.compromise <= 0.5 else -2) * here._mean_rate
        gradient = gradient * self.scale / self.scales.rate
        return here.pull / self.scales.rate, gradient[list(self.bin_columns)]

    def p_value(self) -> float:
        """The chance of this much improvement over θ = 0 from noise alone."""
        # Without a kernel μ explains nothing. If nothing else moves people either, nor do the pace and the noise.
        moves = self.columns_of("solver.terms.", "revision.")
        idle = self.columns_of(COMPROMISE, *(() if moves else ("response.", PACE)))
        columns = tuple(column for column in self.bin_columns if column not in idle)
        return self.quadratic(columns).p_value(range(len(self.bins)), *self.kernel_dispersion(columns))

    def _reduce(self, columns: Sequence[int]) -> Quadratic:
        return Quadratic.around(
            self.point[list(columns)], self.errors.residuals, self.jacobian(tuple(columns))
        )

    def _leftover(self, columns: Columns) -> np.ndarray:
        step = self.quadratic(columns).minimum()[0] - self.point[list(columns)]
        return self.errors.residuals + self.jacobian(columns) @ step
