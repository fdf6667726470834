"""Whether influence within groups depends on distance, judged by two regressions and the fitted kernel together.

Each of the three errs in its own way. The plain regression takes people who hold firm at the ends of the scale for a
confidence bound, noise in answers inflates the nearest bin of both regressions, and the likelihood can zigzag.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...training.data.observations import Observations
from .observed.measures import Limits, independent_difference
from .observed.trials import Trials, moves_of
from .records import Intervals
from .robust import LEVEL, Regression, sign_of

FAINT = 1 / 3  # influence has ended where it is under this part of the nearer influence


class Shape(NamedTuple):
    """`name` is "flat", "varies", "ends" or "unclear". From `distance` on influence ends, or people are repelled.

    Where opinions were shown, `weights` are those within that distance and beyond it.
    """

    name: str
    distance: float | None = None
    repels: bool = False
    weights: tuple[Limits, Limits] | None = None


def shape_of(data: Observations, fitted: Intervals, attracts: bool) -> Shape:
    """The shape. `attracts` says whether people drew together at all, without which only repulsion is looked for."""
    moves, edges = moves_of(data), fitted.edges
    if moves is None or isinstance(moves, Trials):  # Then the fit is to the shares alone.
        return _from_the_fit(fitted) if attracts else Shape("unclear")
    by_bin = [moves.weights(edges, firm_ends) for firm_ends in (False, True)]
    signs = np.array([[one.coefficient(k).sign() for k in range(len(edges) - 1)] for one in by_bin])

    def pooled(*inner: float) -> list[Regression]:
        return [moves.weights([0, *inner, edges[-1]], firm_ends) for firm_ends in (False, True)]

    def faint(regressions: list[Regression]) -> bool:
        return all(_contrast(one, 0, 1, FAINT) > 0 for one in regressions)

    # The far bins are those after the last one with attraction that is clear and not faint.
    felt = [k for k in np.flatnonzero((signs > 0).all(0)) if not (k and faint(pooled(*edges[k : k + 2])))]
    if felt and (first_far := felt[-1] + 1) < len(edges) - 1:
        near_and_far = pooled(edges[first_far])
        if all(one.coefficient(1).sign() < 0 for one in near_and_far):
            return Shape("varies", edges[first_far], repels=True)
        if attracts and faint(near_and_far):
            return Shape("ends", edges[first_far])
    if not attracts or len(edges) < 3:
        return Shape("unclear")
    pairs = list(permutations(range(len(edges) - 1), 2))
    level = 1 - (1 - LEVEL) / (len(pairs) / 2)  # Bonferroni's correction
    higher = [{pair for pair in pairs if _contrast(one, *pair, 1.0, level) > 0} for one in by_bin]
    known = [(j, k) for j, k in higher[0] & higher[1] if fitted.determined[j] and fitted.determined[k]]
    if any(fitted.lower[j] > fitted.upper[k] for j, k in known):
        return Shape("varies")
    # Flat is a claim too. It takes a regression that sees no difference, and attraction wherever it was measured.
    measured = by_bin[0].design[:, : len(edges) - 1].any(0)
    flat = measured.sum() > 1 and any(
        not differ and (row[measured] > 0).all() for differ, row in zip(higher, signs)
    )
    return Shape("flat" if flat else "unclear")


def contradicted(
    data: Observations, edges: list[float], rates: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """For each bin, whether θ differs clearly from a measured weight, once both are scaled to one mean."""
    moves, missed = moves_of(data), np.zeros(len(rates), bool)
    if moves is None or isinstance(moves, Trials):  # with opinions shown, the fit is itself the regression
        return missed
    for firm_ends in (False, True):
        regression = moves.weights(edges, firm_ends)
        weights = regression.limits(len(rates))
        value = np.array([one["value"] for one in weights])
        mass = np.square(regression.design[:, : len(rates)]).sum(0)
        attraction, level = mass @ value.clip(min=0), mass @ rates
        scale = attraction / level if attraction > 0 and level > 0 else 0.0
        for k, weight in enumerate(weights):
            ends = zip(
                ("value", "lower", "upper"), np.nan_to_num([rates[k], lower[k], upper[k]], posinf=1e100)
            )
            gap = independent_difference({name: scale * end for name, end in ends}, weight)
            missed[k] |= sign_of(gap) != 0
    return missed


def _contrast(regression: Regression, first: int, second: int, factor: float, level: float = LEVEL) -> int:
    """The sign of `factor` times the first coefficient minus the second, or 0 if it is in doubt."""
    rows = np.eye(regression.design.shape[1])
    return regression.estimate(factor * rows[first] - rows[second]).sign(level)


def _from_the_fit(fitted: Intervals) -> Shape:
    """The shape where nobody is followed, so that there is only the model to go by. Only determined bins count."""
    known = np.flatnonzero(fitted.determined)
    lower, upper = np.array(fitted.lower), np.array(fitted.upper)
    first_far = int(np.flatnonzero(lower > 0).max(initial=-1)) + 1
    peak = max((min(FAINT * fitted.values[k], lower[k]) for k in known if k < first_far), default=0.0)
    if first_far in known and upper[first_far] < peak:
        return Shape("ends", fitted.edges[first_far])
    if len(known) and lower[known].max() > upper[known].min():
        return Shape("varies")
    return Shape("flat" if (lower[known] > 0).sum() > 1 and (fitted.p_flat or 0) > 1 - LEVEL else "unclear")
