"""The loss near a fit as a quadratic under bounds, from which intervals and tests follow."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ....optim.vectors import bounded_least_squares

FAR = 1e4  # natural sizes; an interval that reaches this far is open
NULL_DRAWS = 2000
STIFF = 100  # times the stiffness of all else


@dataclass
class Quadratic:
    """χ²(x) = ‖matrix·x − target‖² + constant for lower ≤ x ≤ upper. x is in natural sizes, so of order 1."""

    matrix: np.ndarray
    target: np.ndarray
    constant: float
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, point: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> "Quadratic":
        """The sum of squares of these residuals, with no bounds yet."""
        # A faint ridge around the fit gives directions that the data does not see one best value.
        ridge = 1e-11 * max(float(np.linalg.norm(jacobian)), 1.0) * np.eye(len(point) + 1, len(point))
        rows = np.block(
            [[jacobian, (jacobian @ point - residuals)[:, None]], [ridge, (ridge @ point)[:, None]]]
        )
        triangle, free = np.asarray(np.linalg.qr(rows, mode="r")), np.full(len(point), np.inf)
        return cls(triangle[:-1, :-1], triangle[:-1, -1], float(triangle[-1, -1] ** 2), -free, free)

    def minimum(self, fixed: dict[int, float] | None = None) -> tuple[np.ndarray, float]:
        """The best x with some entries fixed, and its χ²."""
        x = np.zeros(len(self.lower))
        free = np.ones(len(x), dtype=bool)
        for index, value in (fixed or {}).items():
            x[index], free[index] = value, False
        rest, loose = self.target - self.matrix @ x, free & np.isinf(self.lower) & np.isinf(self.upper)
        bounded = free & ~loose
        solved = np.linalg.pinv(self.matrix[:, loose], 1e-15) if loose.any() else np.zeros((0, len(rest)))
        if bounded.any():  # with the entries that have no bounds projected out, which is much faster
            both = np.column_stack([self.matrix[:, bounded], rest])
            both -= self.matrix[:, loose] @ (solved @ both)
            x[bounded] = bounded_least_squares(
                both[:, :-1], both[:, -1], self.lower[bounded], self.upper[bounded]
            )
        x[loose] = solved @ (self.target - self.matrix @ x)
        return x, float(np.sum((self.matrix @ x - self.target) ** 2)) + self.constant

    def with_combination(self, weights: np.ndarray, offset: float) -> "Quadratic":
        """The same with one more entry, which a stiff tie holds at weights·x + offset."""
        stiffness = STIFF * np.linalg.norm(self.matrix) / max(float(np.linalg.norm(weights)), 1e-12)
        matrix = np.vstack([np.pad(self.matrix, ((0, 0), (0, 1))), stiffness * np.r_[weights, -1]])
        target = np.r_[self.target, -stiffness * offset]
        return Quadratic(matrix, target, self.constant, np.r_[self.lower, -FAR], np.r_[self.upper, np.inf])

    def tied(self, same: np.ndarray) -> "Quadratic":
        """The same with one entry in place of all of these."""
        matrix, lower, upper = (
            np.delete(part, same[1:], axis=-1) for part in (self.matrix, self.lower, self.upper)
        )
        matrix[:, same[0]] = self.matrix[:, same].sum(1)
        return Quadratic(matrix, self.target, self.constant, lower, upper)

    def profile(self, index: int, ceiling: float) -> tuple[float, ...]:
        """The two ends of the range of one entry in which χ², minimised over the others, is under `ceiling`, if any."""
        x, least = self.minimum()
        if least > ceiling:
            return ()

        def excess(value: float) -> float:
            # The root of χ² is nearly straight, so the search takes few steps.
            return max(self.minimum({index: value})[1] - least, 0) ** 0.5 - (ceiling - least) ** 0.5

        def limit(bound: float, far: float) -> float:
            if excess(far) <= 0:
                return bound
            if excess(x[index]) >= 0:
                return x[index]
            return brentq(excess, x[index], far, xtol=1e-12, rtol=1e-8, maxiter=500)

        lower, upper = self.lower[index], self.upper[index]
        return limit(lower, max(lower, x[index] - FAR)), limit(upper, min(upper, x[index] + FAR))

    def p_value(self, indices: range, dispersion: float, degrees: float) -> float:
        """The p-value of the claim that these entries are all zero.

        Under bounds the fall in χ² follows a mixture of χ² laws, by the number of entries that noise alone
        lifts off zero. Seeded draws give the weights of that mixture.
        """
        fall = self.minimum(dict.fromkeys(indices, 0.0))[1] - self.minimum()[1]
        if fall <= 1e-9 * dispersion:
            return 1.0
        others = np.delete(self.matrix, indices, axis=1)
        columns = (
            self.matrix[:, indices] - others @ np.linalg.lstsq(others, self.matrix[:, indices], rcond=None)[0]
        )
        bounds = np.zeros(len(indices)), np.full(len(indices), np.inf)
        noise = np.random.default_rng(0).standard_normal((NULL_DRAWS, len(columns)))
        lifted = np.array([np.count_nonzero(bounded_least_squares(columns, draw, *bounds)) for draw in noise])
        lifted = lifted[lifted > 0]
        return float(np.sum(stats.f.sf(fall / dispersion / lifted, lifted, degrees)) / NULL_DRAWS)
