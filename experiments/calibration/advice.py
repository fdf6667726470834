"""Simulated advice studies, in which each person answers, sees one other opinion, and answers again.

Nothing here uses opinion_torch.
"""

import numpy as np
import pandas as pd

EDGES, WEIGHTS = [0, 10, 20, 40, 100], [0.25, 0.4, 0.45, 0.3]


def by_distance(distances):
    return np.array(WEIGHTS)[np.searchsorted(EDGES[1:-1], distances, side="right")]


def bounded(distances):
    return 0.4 * (distances < 30)


def study(rng, kernel=by_distance, people=150, trials=20, differ=False, adopt=False, unit=1, noise=0.0):
    """A row for each trial, with answers from 0 to 100. People also move a tenth of the way to the truth alone.

    Args:
        differ: whether people differ in how much they listen, from not at all to twice the kernel.
        adopt: whether they either stay or adopt the advice, with the weight as the chance.
        unit, noise: what answers are rounded to, and the SD of their error before that.
    """
    truth, shape = rng.uniform(35, 65, trials), (people, trials)
    opinion = (truth + rng.normal(0, 12, shape)).clip(0, 100)
    advice = (truth + rng.normal(0, 20, shape)).clip(0, 100).round()

    def reported(values):
        return (unit * ((values + rng.normal(0, noise, shape)) / unit).round()).clip(0, 100)

    first = reported(opinion)
    opinion = opinion if noise else first  # someone whose answer has no error goes on from that answer
    weight = kernel(np.abs(advice - opinion)) * (2 * rng.beta(2, 2, (people, 1)) if differ else 1)
    weight = rng.random(shape) < weight if adopt else weight + rng.normal(0, 0.1, shape)
    second = opinion + weight * (advice - opinion) + 0.1 * (truth - opinion) + rng.normal(0, 2, shape)
    person, question = np.indices(shape)
    columns = {
        "person": person,
        "question": question,
        "first": first,
        "advice": advice,
        "second": reported(second),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


ALL = {"differ": True, "adopt": True, "unit": 5, "noise": 3.0}
PEOPLE = {
    "differ in how much they listen": {"differ": True},
    "stay or adopt": {"adopt": True},
    "round to fives": {"unit": 5},
    "noisy answers": {"noise": 3.0},
    "all four": ALL,
    "all four, 20 people": ALL | {"people": 20},
}
