"""The observed measures of one study, and their differences between two arms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ....training.data.observations import Observations
from ..robust import RANK_TOLERANCE, Regression, on_constant
from .moves import Moves
from .spread import among_people, spread_fall
from .trials import Trials, moves_of

Limits = dict[str, float]  # `value`, `lower` and `upper`


@dataclass(frozen=True, kw_only=True)
class Observed:
    """What people did, measured without the model. The limits are those of 95% intervals.

    Attributes:
        spread_fall: `value`, `lower` and `upper` of one minus the mean distance within groups in the last wave over
            that in the first. None where the answers cannot show a spread, as with yes and no.
        gap_closed: the same for the slope of a person's first move on their gap to the group's first mean. It is 1 if
            all agree, and None where nobody is followed.
        weights: `edges`, `values`, `lower` and `upper` of the signed weight that people put, in one step, on the
            opinions at each distance. None where nobody is followed.
        weight: `value`, `lower` and `upper` of one weight for all distances. It is None unless opinions were shown,
            and so are all of the following.
        adjusted_for: what the weights allow for, among "question", "shift", "first answer" and "truth"; and "alone"
            if trials with nothing shown helped. It is empty where the design cannot tell influence from moving alone.
        unadjusted_weight: the slope of the move on the gap, with nothing taken out.
        mean_weight: the mean weight of advice, which is each trial's move over its gap, cut to between 0 and 1.
        weight_above, weight_below: the weight on opinions above a person's own, and below it.
        weight_by_step: the weight in each step between waves. The twelfth stands for all later ones too.
    """

    spread_fall: Limits | None
    gap_closed: Limits | None = None
    weights: dict[str, list[float]] | None = None
    weight: Limits | None = None
    adjusted_for: list[str] | None = None
    unadjusted_weight: Limits | None = None
    mean_weight: Limits | None = None
    weight_above: Limits | None = None
    weight_below: Limits | None = None
    weight_by_step: list[Limits] | None = None


def measure(data: Observations, edges: Sequence[float]) -> Observed:
    """The measures, with the weights in these bins of distance."""
    fall, moves = spread_fall(data), moves_of(data)
    found: dict[str, Any] = {name: one.coefficient().limits() for name, one in _regressions(moves).items()}
    found["spread_fall"] = fall and fall.limits() | {"upper": min(fall.limits()["upper"], 1.0)}
    if moves is None or (isinstance(moves, Trials) and not moves.usual_gap):
        return Observed(**found)
    bins = moves.weights(edges).limits(len(edges) - 1)
    weights = {name: [one[name.removesuffix("s")] for one in bins] for name in ("values", "lower", "upper")}
    found |= _of_advice(moves) if isinstance(moves, Trials) and "weight" in found else {}
    return Observed(weights={"edges": list(edges), **weights}, **found)


def _of_advice(trials: Trials) -> dict[str, Any]:
    alone = np.isnan(trials.shown_gaps[trials.measured]).all(1).any()
    more = ["truth"] * (trials.people.truth is not None) + ["alone"] * int(alone)
    kept = trials.measured & (np.abs(trials.gap) > RANK_TOLERANCE)
    taken = (trials.move[kept] / trials.gap[kept]).clip(0, 1)
    mean = on_constant(taken, trials.weight[kept], trials.clusters[:, kept])
    above, below = Regression.limits(*trials.split("direction"))
    return {
        "adjusted_for": [*trials.adjusted_for, *more] if trials.adjusted_for else [],
        "unadjusted_weight": trials.changed(adjusted_for=()).weights().coefficient().limits(),
        "mean_weight": mean.coefficient().limits(),
        "weight_above": above,
        "weight_below": below,
        "weight_by_step": Regression.limits(*trials.split("step")),
    }


def differences(arms: Sequence[tuple[Observations, Observed]]) -> Iterator[dict[str, Any]]:
    """For each pair of arms, the first one's measures minus the second's.

    Two kinds of people in the same groups are compared within those.
    """
    regressions = cache(_of_arm)
    for (a, first), (b, second) in combinations(arms, 2):
        names = ["spread_fall", "gap_closed"]
        if all(data.people and data.people.shown is not None for data in (a, b)):
            names = ["weight"] if first.weight and second.weight else ["weight", "gap_closed"]
        found = dict.fromkeys(names)
        for name in (name for name in names if getattr(first, name) and getattr(second, name)):
            paired = _same_people(a, b) and _paired(regressions(a).get(name), regressions(b).get(name))
            found[name] = paired or independent_difference(getattr(first, name), getattr(second, name))
        yield found


def independent_difference(a: Limits, b: Limits) -> Limits:
    """The limits of a minus b, which add those of the two in squares, each side on its own (Zou and Donner)."""
    value = a["value"] - b["value"]
    return {
        "value": value,
        "lower": value - math.hypot(a["value"] - a["lower"], b["upper"] - b["value"]),
        "upper": value + math.hypot(a["upper"] - a["value"], b["value"] - b["lower"]),
    }


def _regressions(moves: Moves | None) -> dict[str, Regression]:
    """The regressions whose first coefficient is a measure, by its name."""
    found = {"gap_closed": moves.gap_closed()} if moves else {}
    if isinstance(moves, Trials):
        found["weight"] = moves.weights()
    return {name: regression for name, regression in found.items() if regression.design[:, 0].any()}


def _same_people(a: Observations, b: Observations) -> bool:
    if not (a.people and b.people) or a.people.selected is None or b.people.selected is None:
        return False
    return np.array_equal(a.people.values, b.people.values, equal_nan=True)


def _of_arm(data: Observations) -> dict[str, Regression]:
    distances = among_people(data)
    return _regressions(moves_of(data)) | ({"spread_fall": distances.regression()} if distances else {})


def _paired(one: Regression | None, other: Regression | None) -> Limits | None:
    """The difference from one regression with both arms in it, so that what a cluster adds to both cancels."""
    # The arms may be clustered in different ways, as when one has too few groups and goes by person.
    if not (one and other) or len({(arm.design_effect, arm.clusters.shape[:-1]) for arm in (one, other)}) > 1:
        return None
    both = Regression(
        block_diag(one.design, other.design),
        np.r_[one.target, other.target],
        np.hstack([one.clusters, other.clusters]),
        one.design_effect,
        one.absorbed + other.absorbed,
    )
    first, second = (np.eye(arm.design.shape[1])[0] for arm in (one, other))
    return both.estimate(np.r_[first, -second]).limits()
