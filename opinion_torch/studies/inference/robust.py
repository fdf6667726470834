"""Least squares with standard errors that allow for clusters: the CR2 estimator of Bell and McCaffrey."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

LEVEL = 0.95  # of every interval, unless a user asks for another; tests are made at the same level
FEWEST_CLUSTERS = 4  # with fewer, how much they disagree says too little of the noise
# Polls have a known sampling error to go by, so for them it takes more clusters to do better.
MANY_POPULATIONS = 8
RANK_TOLERANCE = 1e-9  # directions this much weaker than the strongest are rounding error
ALONE = 1 - RANK_TOLERANCE  # the leverage of a cluster that decides a direction by itself


class Estimate(NamedTuple):
    """A number with its standard error, and the degrees of freedom to which that is known."""

    value: float
    error: float
    degrees_of_freedom: float = np.inf

    def limits(self, level: float = LEVEL) -> dict[str, float]:
        """`value`, `lower` and `upper`, by Student's t."""
        half = float(stats.t.ppf((1 + level) / 2, self.degrees_of_freedom)) * self.error
        return {"value": self.value, "lower": self.value - half, "upper": self.value + half}

    def sign(self, level: float = LEVEL) -> int:
        return sign_of(self.limits(level))


def sign_of(limits: Mapping[str, float]) -> int:
    """1 or -1 if the whole interval lies on that side of zero, and else 0."""
    return int(limits["lower"] > 0) - int(limits["upper"] < 0)


@dataclass(frozen=True)
class Regression:
    """The least squares fit of `target` (rows,) by `design` (rows, columns). Both already hold the root of any weight.

    Attributes:
        clusters: (rows,), whole numbers. Rows with different numbers are independent. With (ways, rows), rows go
            together if they share a cluster in any way, and the variances of the ways add up, which errs wide.
        design_effect: multiplies every variance, where the clusters are known to be a little dependent.
        absorbed: how many coefficients were taken out beforehand, of those that `straddling` clusters share.
    """

    design: np.ndarray
    target: np.ndarray
    clusters: np.ndarray
    design_effect: float = 1.0
    absorbed: int = 0

    def coefficient(self, column: int = 0) -> Estimate:
        return self.estimate(np.eye(self.design.shape[1])[column])

    def limits(self, count: int) -> list[dict[str, float]]:
        """Return each of the first `count` coefficients with its interval."""
        return [self.coefficient(column).limits() for column in range(count)]

    def estimate(self, contrast: np.ndarray) -> Estimate:
        """The combination contrast·coefficients. Its error is infinite if the design does not determine it."""
        basis, singular, axes = self._decomposition
        value = float(contrast @ axes.T @ (basis.T @ self.target / singular))
        if not np.allclose(axes.T @ (axes @ contrast), contrast, rtol=0, atol=RANK_TOLERANCE**0.5):
            return Estimate(value, np.inf)
        dispersion, degrees = self.dispersion(contrast)
        return Estimate(
            value, float(np.sqrt(dispersion) * np.linalg.norm(axes @ contrast / singular)), degrees
        )

    def dispersion(self, contrast: np.ndarray) -> tuple[float, float]:
        """The contrast's variance over what independent errors of size 1 would give it, and its degrees of freedom."""
        _, singular, axes = self._decomposition
        direction = axes @ contrast / singular
        _, variance, degrees = self._sandwich(direction[None] / (np.linalg.norm(direction) or 1.0))
        return (variance.item(), max(1.0, degrees)) if variance.size else (np.inf, 1.0)

    def p_value(self, count: int) -> float:
        """Return the p-value of Wald's test that the first `count` columns add nothing to the others.

        The statistic is taken to follow Hotelling's T², as in the test of Tipton and Pustejovsky.
        """
        basis, singular, axes = self._decomposition
        left, sizes, _ = np.linalg.svd(singular[:, None] * axes[:, count:])
        rank = (sizes > RANK_TOLERANCE * singular.max(initial=0)).sum()
        tested, covariance, degrees = self._sandwich(left[:, rank:].T)
        values, count = tested @ (basis.T @ self.target), len(tested)
        if not (values.any() and (left_over := degrees - count + 1) > 0):
            return 1.0
        rounding = RANK_TOLERANCE**2 * (self.target @ self.target) * np.eye(count)
        wald = values @ np.linalg.solve(covariance + rounding, values)
        return float(stats.f.sf(wald / count * left_over / degrees, count, left_over))

    @property
    def cooks_distances(self) -> np.ndarray:
        """(rows,), how far leaving out each row would move the coefficients, in their squared standard errors."""
        basis, squares = self.basis, np.square(self.residuals)
        leverage = np.square(basis).sum(1).clip(max=ALONE)
        return squares * leverage / (1 - leverage) ** 2 / (basis.shape[1] * squares.mean() or 1.0)

    def _sandwich(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the combinations of orthonormal directions that have a known error, their covariance and its degrees.

        Each cluster's residuals are first enlarged by as much as the fit has shrunk them. The degrees of
        freedom are Satterthwaite's, so they are few where a few clusters hold most of the information.
        """
        # Where one cluster alone decides a direction, its residuals say nothing of it.
        leverage, turns, _ = self._by_cluster[0]
        visible = directions @ turns * np.sqrt(leverage.clip(min=0) * (leverage < ALONE))[:, None]
        sizes, axes = np.linalg.eigh(np.einsum("gsk,gtk->st", visible, visible))
        spare = np.count_nonzero(self.design.any(1) | (self.target != 0)) - directions.shape[1]
        known = (sizes > RANK_TOLERANCE) & (spare > self.absorbed)
        directions, covariance, degrees = axes[:, known].T @ directions, np.diag(0 * sizes[known]), np.inf
        for leverage, turns, scores in self._by_cluster if known.any() else ():
            enlarged = (leverage < ALONE) / np.sqrt(1 - leverage.clip(max=ALONE))
            along = directions / np.sqrt(sizes[known, None]) @ turns * enlarged[:, None]
            sums = np.einsum("gsk,gk->gs", along, scores)
            covariance += self.design_effect * spare / (spare - self.absorbed) * sums.T @ sums
            degrees = min(degrees, _degrees_of_freedom(along, leverage, turns))
        return directions, covariance, degrees

    @property
    def basis(self) -> np.ndarray:
        """(rows, rank), orthonormal columns that span those of the design."""
        return self._decomposition[0]

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.target - self.basis @ (self.basis.T @ self.target)

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition of the design, without its null space."""
        basis, singular, axes = np.linalg.svd(self.design, full_matrices=False)
        kept = singular > RANK_TOLERANCE * singular.max(initial=0)
        return basis[:, kept], singular[kept], axes[kept]

    @cached_property
    def _by_cluster(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return [self._hat_blocks(clusters) for clusters in np.atleast_2d(self.clusters)]

    def _hat_blocks(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of each cluster's part of the hat matrix, and its scores along those."""
        basis, total = self.basis, summing(np.unique(clusters, return_inverse=True)[1])
        if total.shape[0] == len(basis):  # a single row's part has one eigenvector, which is that row
            lengths = np.linalg.norm(basis, axis=1, keepdims=True)
            return (
                lengths**2,
                (basis / lengths.clip(min=1e-300))[..., None],
                lengths * self.residuals[:, None],
            )
        hat = np.empty((total.shape[0], basis.shape[1], basis.shape[1]))
        for place, column in enumerate(basis.T):
            hat[:, place] = total @ (basis * column[:, None])
        leverage, turns = np.linalg.eigh(hat)
        scores = total @ (basis * self.residuals[:, None])
        return leverage, turns, (scores[:, None] @ turns)[:, 0]


def _degrees_of_freedom(along: np.ndarray, leverage: np.ndarray, turns: np.ndarray) -> float:
    """Return those of the Wishart law that varies as much as the covariance would under independent normal errors."""
    shared = (along * leverage[:, None]) @ turns.swapaxes(1, 2)
    own, overlap = (along * leverage[:, None]) @ along.swapaxes(1, 2), shared @ shared.swapaxes(1, 2)
    within = [np.square(x).sum() + np.square(x.trace(0, 1, 2)).sum() for x in (own - overlap, overlap)]
    across = np.tensordot(shared, shared, (0, 0))
    variance = within[0] - within[1] + (across * (across + across.swapaxes(0, 2))).sum()
    return along.shape[1] * (along.shape[1] + 1) / max(float(variance), 1e-300)


def straddling(groups: np.ndarray, clusters: np.ndarray) -> int:
    """Return how many of the groups have rows in several clusters."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return len(np.unique(group[clusters != clusters[first][group]]))


def summing(groups: np.ndarray) -> sparse.csr_array:
    """The matrix that adds up rows by their group, where the groups are numbered from 0."""
    rows = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(groups)), (groups, rows)), (groups.max(initial=-1) + 1, len(groups)))


def on_constant(
    values: np.ndarray, weights: np.ndarray, clusters: np.ndarray, design_effect: float = 1.0
) -> Regression:
    """The regression whose one coefficient is the weighted mean of the values."""
    root = np.sqrt(weights)
    return Regression(root[:, None], root * values, clusters, design_effect)


def enough(clusters: np.ndarray) -> bool:
    """Whether these rows fall into enough clusters for a cluster-robust standard error."""
    return len(np.unique(clusters)) >= FEWEST_CLUSTERS
