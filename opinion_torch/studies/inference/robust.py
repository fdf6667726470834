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
        clusters: (rows,), whole numbers. Rows with different numbers are independent.
        design_effect: multiplies every variance, where the clusters are known to be a little dependent.
    """

    design: np.ndarray
    target: np.ndarray
    clusters: np.ndarray
    design_effect: float = 1.0

    def coefficient(self, column: int = 0) -> Estimate:
        return self.estimate(np.eye(self.design.shape[1])[column])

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
        """The contrast's variance over what independent errors of size 1 would give it, and its degrees of freedom.

        Each cluster's residuals are first enlarged by as much as the fit has shrunk them. The degrees of
        freedom are Satterthwaite's, so they are few where a few clusters hold most of the information.
        """
        _, singular, axes = self._decomposition
        leverage, turns, scores = self._by_cluster
        along = turns.transpose(0, 2, 1) @ (axes @ contrast / singular)
        room = 1 - leverage  # where one cluster alone decides a direction, its residuals say nothing of it
        along = np.where(room > RANK_TOLERANCE, along / np.sqrt(room.clip(min=RANK_TOLERANCE)), 0.0)
        own, shared = (leverage * along**2).sum(1), (turns @ (leverage * along)[..., None])[..., 0]
        overlap = np.square(shared).sum(1)
        expected = (own - overlap).sum()
        if not expected > RANK_TOLERANCE * np.square(axes @ contrast / singular).sum():
            return np.inf, 1.0
        spread = np.square(own).sum() - 2 * own @ overlap + np.square(shared.T @ shared).sum()
        observed = np.square((along * scores).sum(1)).sum()
        return self.design_effect * float(observed / expected), max(1.0, float(expected**2 / spread))

    @cached_property
    def residuals(self) -> np.ndarray:
        basis = self._decomposition[0]
        return self.target - basis @ (basis.T @ self.target)

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition of the design, without its null space."""
        basis, singular, axes = np.linalg.svd(self.design, full_matrices=False)
        kept = singular > RANK_TOLERANCE * singular.max(initial=0)
        return basis[:, kept], singular[kept], axes[kept]

    @cached_property
    def _by_cluster(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of each cluster's part of the hat matrix, and its scores along those."""
        basis, total = self._decomposition[0], summing(np.unique(self.clusters, return_inverse=True)[1])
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
