"""What people did, in words and as a table."""

from itertools import pairwise

import pandas as pd

from ...training.data.observations import Observations
from ..inference.observed.measures import Limits, Observed
from .numbers import decimal, distances, interval, percent, with_limits

TITLE = "What people did, measured without the model (with 95% intervals):"
ADJUSTMENTS = {
    "question": "a shift in each question and step",
    "shift": "one common shift",
    "first answer": "a pull toward the question's mean answer",
    "truth": "a pull toward the right answer",
}


def sentences(observed: Observed) -> list[str]:
    """One for each single measure."""
    if observed.weight:  # people who take advice need not be a group, so their spread says little
        return _of_advice(observed, observed.weight)
    fall, texts = observed.spread_fall, []
    if fall:
        change = (
            f"fell by {with_limits(fall, percent)}"
            if fall["value"] >= 0
            else f"rose by {with_limits(fall, percent, -1)}"
        )
        texts.append(
            f"From the first wave to the last, the mean distance between two people of one group {change}."
        )
    if observed.gap_closed:
        texts.append(
            f"In their first step, people closed {with_limits(observed.gap_closed)} of the gap to their group's mean."
        )
    return texts


def _of_advice(observed: Observed, weight: Limits) -> list[str]:
    # A result of format 3 does not say what it was adjusted for.
    names = ["shift", "first answer"] if observed.adjusted_for is None else observed.adjusted_for
    alone = ", beyond what they did alone" * ("alone" in names)
    parts = " and for ".join(ADJUSTMENTS[name] for name in names if name in ADJUSTMENTS)
    how = f"That is adjusted for {parts}" if names else "The design leaves it and θ unadjusted"
    others = {
        "The unadjusted weight": observed.unadjusted_weight if names else None,
        "The mean weight of advice, counting each trial's weight as at least 0 and at most 1,": observed.mean_weight,
    }
    first = f"People moved {with_limits(weight)} of the way to what they were shown{alone}. {how}."
    return [first, *(f"{name} is {with_limits(one)}." for name, one in others.items() if one)]


def weights_table(data: Observations, observed: Observed) -> pd.DataFrame | None:
    """The weight on others' opinions in each bin of distance, or None where nobody is followed."""
    if (weights := observed.weights) is None:
        return None
    limits = [interval(*ends, decimal) for ends in zip(weights["lower"], weights["upper"])]
    return pd.DataFrame(
        {
            "distance": [distances(data, *ends) for ends in pairwise(weights["edges"])],
            "weight in a step": [
                "–" if ends == "any value" else decimal(value)
                for value, ends in zip(weights["values"], limits)
            ],
            "95% interval": limits,
        }
    )


def text(data: Observations, observed: Observed) -> str:
    """The title, the sentences and the table, for a terminal. It is empty where the answers show none of it."""
    lines, table = [f"- {sentence}" for sentence in sentences(observed)], weights_table(data, observed)
    lines += [] if table is None else ["", table.to_string(index=False, col_space=12)]
    return "\n".join([TITLE, *lines]) if lines else ""
