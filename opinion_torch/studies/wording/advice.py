"""The verdict and the findings of a study that records what people saw."""

import math
from collections.abc import Iterator

from ..._support.messages import option
from ...training.data.observations import Observations
from ..inference.influence import Influence
from ..inference.observed.measures import Limits, Observed
from .numbers import distance, with_limits

NOTHING_SHOWN = "These people saw no opinion but their own, so they have no weight of advice and no pull."
DIRECTIONS = ("on opinions above a person's own", "on those below")


def verdict(influence: Influence, observed: Observed) -> str:
    """Return the conclusion."""
    if observed.weight is None:
        return NOTHING_SHOWN
    if not influence.separable:
        return (
            f"People moved {with_limits(observed.unadjusted_weight or observed.weight)} of the way to what they were "
            "shown, but this design cannot tell that from moving alone. Vary by chance what people see, or add "
            "trials in which they see nothing and fit them with the others."
        )
    if not influence.found:
        return "No evidence of interaction: people do not measurably move toward what they saw."
    parts = [part for by in influence.differs_by for part in _parts(observed, by).values()]
    away = influence.shape.repels or any(part["upper"] < 0 for part in (observed.weight, *parts))
    how = "at least in part away from" if away else "toward"
    return f"There is evidence of interaction: people move {how} what they were shown."


def findings(influence: Influence, observed: Observed, data: Observations) -> Iterator[str]:
    """Yield what the weight depends on, and what the design leaves open."""
    shape, where = influence.shape, distance(data, influence.shape.distance or 0)
    if shape.weights:
        near, far = map(with_limits, shape.weights)
        falls = "drops" if shape.weights[1]["lower"] > 0 else "ends, or nearly,"
        how = f"{falls} at a distance of {where}" if shape.name == "ends" else "varies with distance"
        negative = " θ is never negative, so it cannot show that people move away." * shape.repels
        yield f"Influence {how}: the weight is {near} within {where}, and {far} from there on.{negative}"
    elif influence.found:
        how = "is flat as far as the data can tell" if shape.name == "flat" else "has no clear shape"
        yield f"Influence {how}, so do not read the ups and downs of θ, which hard questions can make too."
    for by in influence.differs_by:
        if each := [f"{with_limits(part)} {name}" for name, part in _parts(observed, by).items()]:
            yield f"The weight differs by {by}: {', '.join(each)}. θ is an average of those."
    if influence.found:
        truth = f" If each trial has a right answer, give {option.truth}."
        yield (
            "A weight is a cause only if chance decided what each person saw. Otherwise good advice can share a "
            f"direction with second thoughts, and far advice can come from worse advisers ({option.compare})."
        ) + truth * ("truth" not in (observed.adjusted_for or ()))
    elif observed.adjusted_for == [] and len(data.populations) > 1:
        yield f"If the groups all answered one question, leave them out of {option.population}."


def _parts(observed: Observed, by: str) -> dict[str, Limits]:
    """Return the weights by "step" or by "direction" that were measured, under the words for each."""
    steps = [(f"in step {number}", part) for number, part in enumerate(observed.weight_by_step or (), 1)]
    parts = steps if by == "step" else zip(DIRECTIONS, (observed.weight_above, observed.weight_below))
    return {name: part for name, part in parts if part and math.isfinite(part["upper"])}
