"""The observed measures of one study, and their differences between two arms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ....training.data.observations import Observations
from ..robust import Regression
from .moves import Moves
from .spread import among_people, spread_fall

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
        weight: `value`, `lower` and `upper` of one weight for all distances, where opinions were shown.
    """

    spread_fall: Limits | None
    gap_closed: Limits | None = None
    weights: dict[str, list[float]] | None = None
    weight: Limits | None = None


def measure(data: Observations, edges: Sequence[float]) -> Observed:
    """The measures, with the weights in these bins of distance."""
    fall, moves = spread_fall(data), Moves.of(data)
    limits = fall and fall.limits() | {"upper": min(fall.limits()["upper"], 1.0)}
    if moves is None:
        return Observed(spread_fall=limits)
    regression = moves.weights(edges)
    bins = [regression.coefficient(column).limits() for column in range(len(edges) - 1)]
    weights = {name: [one[name.removesuffix("s")] for one in bins] for name in ("values", "lower", "upper")}
    slopes = {name: one.coefficient().limits() for name, one in _regressions(moves).items()}
    return Observed(spread_fall=limits, weights={"edges": list(edges), **weights}, **slopes)


def differences(arms: Sequence[tuple[Observations, Observed]]) -> dict[str, Any]:
    """The first arm's measures minus the second's. Two kinds of people in the same groups are compared within those."""
    (a, first), (b, second) = arms
    shown = all(data.people and data.people.shown is not None for data in (a, b))
    paired = _paired(a, b) if _same_people(a, b) else {}
    found: dict[str, Any] = {}
    for name in ["weight"] if shown else ["spread_fall", "gap_closed"]:
        ends = getattr(first, name), getattr(second, name)
        found[name] = (paired.get(name) or independent_difference(*ends)) if all(ends) else None
    return found


def independent_difference(a: Limits, b: Limits) -> Limits:
    """The limits of a minus b, which add those of the two in squares, each side on its own (Zou and Donner)."""
    value = a["value"] - b["value"]
    return {
        "value": value,
        "lower": value - math.hypot(a["value"] - a["lower"], b["upper"] - b["value"]),
        "upper": value + math.hypot(a["upper"] - a["value"], b["value"] - b["lower"]),
    }


def _regressions(moves: Moves) -> dict[str, Regression]:
    """The regressions whose first coefficient is a measure, by its name."""
    found = {"gap_closed": moves.gap_closed()}
    if moves.shown_gaps is not None:
        found["weight"] = moves.weights([0, math.inf])
    return {name: regression for name, regression in found.items() if regression.design[:, 0].any()}


def _same_people(a: Observations, b: Observations) -> bool:
    if not (a.people and b.people) or a.people.selected is None or b.people.selected is None:
        return False
    return np.array_equal(a.people.values, b.people.values, equal_nan=True)


def _paired(a: Observations, b: Observations) -> dict[str, Limits]:
    """Differences from one regression with both arms in it, so that what a cluster adds to both cancels."""
    arms = []
    for data in (a, b):
        moves, distances = Moves.of(data), among_people(data)
        arms.append(
            (_regressions(moves) if moves else {})
            | ({"spread_fall": distances.regression()} if distances else {})
        )
    found = {}
    for name in arms[0].keys() & arms[1].keys():
        one, other = (arm[name] for arm in arms)
        # If the design effects differ, one arm has too few groups and is clustered by person.
        if one.design_effect == other.design_effect:
            both = Regression(
                block_diag(one.design, other.design),
                np.r_[one.target, other.target],
                np.r_[one.clusters, other.clusters],
                one.design_effect,
            )
            first, second = (np.eye(arm.design.shape[1])[0] for arm in (one, other))
            found[name] = both.estimate(np.r_[first, -second]).limits()
    return found
