"""The profile of χ² in each bin and parameter, with the profiled parameters following their own curves.

θ trades against the noise and μ along curved valleys, which one tangent misses. So the fit is linearised at each
point of their profiles, and each such piece stands for the stretch that is nearest to it.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import stats

from ..model import NOISE
from ..records import Fitted
from ..robust import LEVEL
from ..search.profiles import refitted_at
from .grid_error import absorbed_error
from .linearised import Columns, LinearisedFit
from .quadratic import Quadratic


class Profile:
    """χ² as the least of several quadratics.

    Attributes:
        own: the linearisation at the fit.
        pieces: that one, and those at the other points of the profiles that the data does not rule out.
        assumed: the one at the largest response noise that is thought possible, where the noise cannot be fitted.
            The data cannot weigh it against the others, so intervals simply hold under it too.
        grid_error: the χ² of the grid's own error, where the fit may have absorbed it. That error need not average
            out as noise does, so every interval reaches at least this rise.
    """

    def __init__(self, result: Fitted, edges: list[float]) -> None:
        self.own = own = LinearisedFit(result, edges=edges)
        self.pieces, self.assumed, self.grid_error = [own], [], absorbed_error(result)
        for name, points in result._profiles.items():
            # A point within twice the critical value may have a part of some interval near it.
            reach = 2 * stats.chi2.ppf(LEVEL, 1) * max(own.relative_dispersion(), 1)
            self._add(
                name, [point for point in points if name in result.likelihood.jumps or point[1] <= reach]
            )
        if result._response is not None and result._response.assumed:
            noisiest = refitted_at(result._fitted_problem, NOISE, result._response.most.item())[0]
            self.assumed = [LinearisedFit(result, noisiest, edges)]

    def _add(self, name: str, points: list[list[float]]) -> None:
        result, (column,) = self.own.result, self.own.columns_of(name)
        pieces = [self.own]
        for value, _, *vector in points:
            if not np.isclose(value / self.own.scale[column], self.own.point[column], rtol=0, atol=1e-3):
                model = (
                    result._model.copy(vector)
                    if vector
                    else refitted_at(result._fitted_problem, name, value)[0]
                )
                pieces.append(LinearisedFit(result, model, self.own.edges))
        for below, above in pairwise(sorted(pieces, key=lambda piece: piece.point[column])):
            below.upper[column] = above.lower[column] = (below.point[column] + above.point[column]) / 2
        self.pieces += pieces[1:]

    def limits(self, wanted: Columns, free: Columns, level: float) -> np.ndarray:
        """(2, wanted), the limits of these columns in the user's units, while the columns `free` vary."""
        places = [free.index(column) for column in wanted]
        rises = self.own.critical_values(free, np.eye(len(free))[places], level) if places else np.empty(0)
        ends = [
            self._range(lambda piece: piece.quadratic(free), place, rise)
            for place, rise in zip(places, rises)
        ]
        return np.reshape(ends, (-1, 2)).T * self.own.scale[list(wanted)]

    def average_limits(self, averaging: np.ndarray, level: float) -> np.ndarray:
        """Return the limits (2, averages) for the matrix (averages, bins) that takes averages of the bins."""
        bins, columns = self.own.bins, self.own.bin_columns
        if len(averaging) == len(bins):  # Each bin stands alone.
            return self.limits(bins, columns, level)

        def average(row: np.ndarray, piece: LinearisedFit) -> tuple[float, np.ndarray]:
            return row @ piece.point[list(bins)], np.pad(row, (0, len(columns) - len(bins)))

        return np.column_stack([self.rate_limits(partial(average, row), level) for row in averaging])

    def rate_limits(
        self, rate_of: Callable[[LinearisedFit], tuple[float, np.ndarray]], level: float
    ) -> np.ndarray:
        """Return the limits (2,) of a rate such as the pull, from its value and its gradient near each piece."""
        columns, gradient = self.own.bin_columns, rate_of(self.own)[1]
        if not gradient.any():
            return np.zeros(2)

        def with_rate(piece: LinearisedFit) -> Quadratic:
            rate, gradient = rate_of(piece)
            return piece.quadratic(columns).with_combination(
                gradient, rate - gradient @ piece.point[list(columns)]
            )

        (rise,) = self.own.critical_values(columns, gradient[None], level)
        return np.array(self._range(with_rate, len(columns), rise)) * self.own.scales.rate

    def p_flat(self, bins: np.ndarray) -> float:
        """The chance of these bins differing this much if θ is the same in all of them."""
        if len(bins) < 2:
            return 1.0
        columns, rises = self.own.bin_columns, list[float]()
        for pieces in filter(None, (self.pieces, self.assumed)):
            quadratics = [piece.quadratic(columns) for piece in pieces]
            rises.append(
                min(one.tied(bins).minimum()[1] for one in quadratics)
                - min(one.minimum()[1] for one in quadratics)
            )
        dispersion, degrees = self.own.kernel_dispersion(columns)
        return float(stats.f.sf(min(rises) / dispersion / (len(bins) - 1), len(bins) - 1, degrees))

    def _range(
        self, quadratic_of: Callable[[LinearisedFit], Quadratic], index: int, rise: float
    ) -> list[float]:
        """The least and the largest value of one entry at which χ² is within `rise` of its minimum."""
        ends: list[float] = []
        for pieces in filter(None, (self.pieces, self.assumed)):
            quadratics = [quadratic_of(piece) for piece in pieces]
            ceiling = min(one.minimum()[1] for one in quadratics) + max(rise, self.grid_error)
            ends += [end for one in quadratics for end in one.profile(index, ceiling)]
        return [min(ends), max(ends)]
