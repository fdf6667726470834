"""Whether what people were shown moved them, and how that depends on its distance."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .observed.trials import Trials
from .shape import FAINT, Shape

STRICT = 0.01  # the level of every test but that of the one weight, which goes by its interval


class Influence(NamedTuple):
    """What the tests say. Influence is `found` only if the design makes it `separable` from moving alone.

    `differs_by` holds "step" or "direction" if the weight does.
    """

    separable: bool
    found: bool
    shape: Shape
    differs_by: list[str]


def influence_of(trials: Trials, edges: list[float]) -> Influence:
    """Return what the tests say, with the weights in these bins of distance."""
    one, plain = (own.weights().coefficient() for own in (trials, trials.changed(adjusted_for=())))
    splits = {by: trials.split(by, differences=True) for by in ("step", "direction")}
    differs_by = [by for by, (regression, count) in splits.items() if regression.p_value(count - 1) < STRICT]
    # Bins are tested together, so that a narrow bound is not lost among far opinions, and repulsion does not cancel.
    moved = one.sign() != 0 or trials.weights(edges).p_value(len(edges) - 1) < STRICT
    # People may have moved clearly, while the adjusted weight is too vague to say if that was all or none of it.
    vague = not moved and plain.sign() and not one._replace(value=one.value - plain.value).sign()
    separable = bool(trials.adjusted_for and not vague)
    shape = _shape(trials, edges) if separable and moved else Shape("unclear")
    return Influence(separable, separable and moved, shape, differs_by)


def _shape(trials: Trials, edges: list[float]) -> Shape:
    """Return the shape. One test decides whether there is any, and the best single step then describes it."""
    bins, lean, gap = trials.gaps_by_distance(edges), trials.controls[:, 0], trials.gap
    lean = lean / (lean.std() or 1.0)
    # Hard questions and extreme answers go with far advice, and people may both rethink and listen more there.
    extremes = [lean * abs(lean) * gap.std(), lean**3 * gap.std(), gap * abs(lean), gap * lean**2]
    # Those who did not listen in earlier steps have stayed far from the others.
    sums = pd.DataFrame({"taken": trials.move * gap, "offered": gap**2})
    past = sums.groupby(trials.row).cumsum() - sums
    listened = gap * (past["taken"] / past["offered"]).fillna(0).clip(0, 1).to_numpy()
    test = trials.regression(np.column_stack([bins, *extremes, listened]), slopes=True)
    if test.p_value(bins.shape[1]) >= STRICT:
        weights, seen = trials.weights(edges), np.flatnonzero(bins[trials.measured].any(0)).tolist()
        flat = len(seen) > 1 and all(weights.coefficient(k).sign() > 0 for k in seen)
        return Shape("flat" if flat else "unclear")
    places = np.unique(np.quantile(trials.distances, np.arange(1, 100) / 100, method="higher").round(9))
    place = min(places, key=lambda at: np.square(trials.weights([0, at, np.inf]).residuals).sum())
    step = trials.weights([0, place, np.inf])
    near, far = step.coefficient(0), step.coefficient(1)
    repels = far.sign(1 - STRICT) < 0
    ends = near.sign() > 0 and step.estimate(np.pad([FAINT, -1], (0, step.design.shape[1] - 2))).sign() > 0
    name = "ends" if ends and not repels else "varies"
    return Shape(name, float(place), repels, (near.limits(), far.limits()))
