"""The loss near a fit as a quadratic under bounds, from which intervals and tests follow."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ...optim.vectors import bounded_least_squares

FAR = 1e4  # natural sizes; an interval that reaches this far is open
NULL_DRAWS = 2000
STIFF = 100  # times the stiffness of all else


@dataclass
class Quadratic:
    """χ²(x) = ‖matrix·x − target‖² + constant for lower ≤ x ≤ upper. x is in natural sizes, so of order 1."""

    matrix: np.ndarray
    target: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(
        cls,
        point: np.ndarray,
        residuals: np.ndarray,
        jacobian: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray | None = None,
    ) -> "Quadratic":
        # A faint pull towards the fit gives directions that the data does not see one best value.
        ridge = 1e-11 * max(float(np.linalg.norm(jacobian)), 1.0) * np.eye(len(point))
        rows = np.block(
            [[jacobian, (jacobian @ point - residuals)[:, None]], [ridge, (ridge @ point)[:, None]]]
        )
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))[: len(point)]
        return cls(
            triangle[:, :-1], triangle[:, -1], lower, np.full(len(point), np.inf) if upper is None else upper
        )

    def minimum(self, fixed: dict[int, float] | None = None) -> tuple[np.ndarray, float]:
        """The best x with some entries fixed, and its χ²."""
        x = np.zeros(len(self.lower))
        free = np.ones(len(x), dtype=bool)
        for index, value in (fixed or {}).items():
            x[index], free[index] = value, False
        rest, loose = self.target - self.matrix @ x, free & np.isinf(self.lower) & np.isinf(self.upper)
        bounded, solved = (
            free & ~loose,
            np.linalg.pinv(self.matrix[:, loose], 1e-15) if loose.any() else np.zeros((0, len(rest))),
        )
        if bounded.any():  # with the entries that have no bounds projected out, which is much faster
            both = np.column_stack([self.matrix[:, bounded], rest])
            both -= self.matrix[:, loose] @ (solved @ both)
            x[bounded] = bounded_least_squares(
                both[:, :-1], both[:, -1], self.lower[bounded], self.upper[bounded]
            )
        x[loose] = solved @ (self.target - self.matrix @ x)
        return x, float(np.sum((self.matrix @ x - self.target) ** 2))

    def with_combination(self, weights: np.ndarray) -> "Quadratic":
        """With one more entry, which a stiff tie holds at weights·x."""
        stiffness = STIFF * np.linalg.norm(self.matrix) / max(float(np.linalg.norm(weights)), 1e-12)
        matrix = np.vstack([np.pad(self.matrix, ((0, 0), (0, 1))), stiffness * np.r_[weights, -1]])
        return Quadratic(matrix, np.r_[self.target, 0], np.r_[self.lower, -FAR], np.r_[self.upper, np.inf])

    def tied(self, same: np.ndarray) -> "Quadratic":
        """With one entry in place of all of these."""
        matrix, lower, upper = (
            np.delete(part, same[1:], axis=-1) for part in (self.matrix, self.lower, self.upper)
        )
        matrix[:, same[0]] = self.matrix[:, same].sum(1)
        return Quadratic(matrix, self.target, lower, upper)

    def profile(self, index: int, rise: float) -> tuple[float, float]:
        """The values of one entry at which χ², minimised over the others, is within `rise` of its least."""
        x, least = self.minimum()

        def excess(value: float) -> float:
            return self.minimum({index: value})[1] - least - rise

        def limit(bound: float, far: float) -> float:
            if excess(far) <= 0:
                return bound
            if excess(x[index]) >= 0:
                return x[index]
            return brentq(excess, x[index], far, xtol=1e-12, rtol=1e-8, maxiter=500)

        floor, ceiling = self.lower[index], self.upper[index]
        return limit(floor, max(floor, x[index] - FAR)), limit(ceiling, min(ceiling, x[index] + FAR))

    def p_value(self, indices: range, scatter: float, degrees: float) -> float:
        """For the claim that these entries are all zero.

        Under bounds the fall in χ² follows a mixture of χ² laws, by the number of entries that noise alone
        lifts off zero. Seeded draws give the weights of that mixture.
        """
        fall = self.minimum(dict.fromkeys(indices, 0.0))[1] - self.minimum()[1]
        if fall <= 1e-9 * scatter:
            return 1.0
        others = np.delete(self.matrix, indices, axis=1)
        columns = (
            self.matrix[:, indices] - others @ np.linalg.lstsq(others, self.matrix[:, indices], rcond=None)[0]
        )
        bounds = np.zeros(len(indices)), np.full(len(indices), np.inf)
        noise = np.random.default_rng(0).standard_normal((NULL_DRAWS, len(columns)))
        lifted = np.array([np.count_nonzero(bounded_least_squares(columns, draw, *bounds)) for draw in noise])
        lifted = lifted[lifted > 0]
        return float(np.sum(stats.f.sf(fall / scatter / lifted, lifted, degrees)) / NULL_DRAWS)
