"""Simulated advice studies that may mislead a test of influence or of its shape. Nothing here uses opinion_torch.

Each function returns a table with a row for each trial, or for each person and round, and its options for reading.
"""

from functools import partial

import numpy as np
import pandas as pd

SIZE = (120, 16)  # people, questions
TRIALS = {"waves": "first,second", "shown": "advice", "person": "person", "population": "question"}


def answer(values, unit=1):
    return (unit * np.round(values / unit)).clip(0, 100)


def table(first, advice, second, truth, /, **options):
    person, question = np.indices(first.shape)
    columns = {"person": person, "question": question, "first": first, "advice": advice, "second": second}
    frame = pd.DataFrame({name: x.ravel() for name, x in (columns | {"truth": truth + 0 * first}).items()})
    return frame, TRIALS | {"scale": (0, 100)} | options


def study(rng, weight=0.3, error=12.0, advice_error=14.0, rethink=0.0, size=SIZE):
    """Guesses and advice scatter around the truth, and the crowd is off on each question.

    Args:
        weight: the mean weight, for each trial or as a function of the distance. A quarter of the trials get none.
        rethink: the part of the way to the truth that people go without any advice.
    """
    truth = rng.uniform(32, 68, size[1])
    first = answer(truth + rng.normal(0, 5, size[1]) + error * rng.normal(size=size))
    advice = answer(truth + advice_error * rng.normal(size=size))
    weight = weight(np.abs(advice - first)) if callable(weight) else weight
    taken = weight * rng.choice([0, 1, 1.3, 1.7], size)
    second = first + taken * (advice - first) + rethink * (truth - first) + rng.normal(0, 2, size)
    return table(first, advice, answer(second), truth)


def unsure(rng, by):
    """The less that is known, by each person or of each question, the larger both the error and the weight."""
    doubt = rng.uniform(0, 1, (SIZE[0], 1) if by == "person" else (1, SIZE[1]))
    return study(rng, 0.1 + 0.45 * doubt, 5 + 17 * doubt, advice_error=6)


def few(rng):
    return study(rng, rng.uniform(0.1, 0.55, (6, 1)), size=(6, 150))


def slips(rng):
    """One first answer in forty lands anywhere, and the second goes on from what was meant."""
    frame, options = study(rng, advice_error=8)
    slipped = rng.random(len(frame)) < 1 / 40
    return frame.assign(first=frame["first"].mask(slipped, rng.integers(0, 101, len(frame)))), options


def two_advisers(rng):
    """People trust an accurate adviser more than a wild one, and the table does not say who advised."""
    accurate = rng.random(SIZE) < 0.5
    return study(rng, np.where(accurate, 0.5, 0.15), advice_error=np.where(accurate, 4, 22))


def own_stimulus(rng, **options):
    """No two trials have the same right answer. People take a second look at it, and ignore the advice."""
    truth = rng.uniform(20, 80, SIZE)
    looks = truth + rng.normal(0, 8, (2, *SIZE))
    first, second, advice = looks[0], 0.8 * looks[0] + 0.2 * looks[1], truth + rng.normal(0, 6, SIZE)
    return table(answer(first), answer(advice), answer(second), truth, population=None, **options)


def fixed_tips(rng):
    """Everyone sees the same tip on each of six questions, ignores it, and drifts in a way of that question's own."""
    size, usual = (SIZE[0], 6), rng.uniform(35, 65, 6)
    first, tips = answer(usual + rng.normal(0, 11, size)), answer(usual + rng.normal(0, 12, 6))
    return table(first, tips + 0 * first, answer(first + rng.normal(0, 2, 6) + rng.normal(0, 3, size)), usual)


def rounds(rng):
    """Groups see the mean of three others for four rounds. Each person keeps a weight, so the stubborn stay far."""
    size, rows = (24, 16), []
    opinion, weight = answer(rng.normal(50, 18, size)), rng.choice([0.03, 0.3, 0.65], size)
    seen, (group, seat) = np.full(size, np.nan), np.indices(size)
    for time in range(5):
        columns = {"population": group, "person": 16 * group + seat, "advice": seen, "answer": opinion}
        rows.append(pd.DataFrame({name: x.ravel() for name, x in columns.items()}).assign(time=time))
        seen = np.mean([np.roll(opinion, shift, 1) for shift in (1, 3, 7)], 0)
        opinion = answer(
            opinion + weight * rng.uniform(0.5, 1.5, size) * (seen - opinion) + rng.normal(0, 2, size)
        )
    return pd.concat(rows), {"person": "person", "shown": "advice", "scale": (0, 100)}


def rare_risks(rng, weight):
    """Skewed guesses pile up near zero. Advice is another person's guess, and one second answer in ten is made anew."""
    truth = rng.uniform(6, 25, SIZE[1])
    first, anew = answer(truth * rng.lognormal(0, 0.6, (2, *SIZE)))
    advice = np.roll(first, 1, 0)
    second = first + weight * rng.uniform(0, 2, SIZE) * (advice - first)
    return table(first, advice, answer(np.where(rng.random(SIZE) < 0.1, anew, second)), truth)


def tiring(rng, weight):
    """People answer in fives, and stay or adopt. Late in their session they guess more wildly and adopt more often."""
    late, truth = rng.permuted(np.indices(SIZE)[1], axis=1) / SIZE[1], rng.uniform(32, 68, SIZE[1])
    first = answer(truth + (8 + 8 * late) * rng.standard_t(5, SIZE), 5)
    advice = answer(truth + rng.normal(0, 10, SIZE), 5)
    second = np.where(rng.random(SIZE) < weight * (0.5 + late), advice, first + 0.1 * (50 - first))
    return table(first, advice, answer(second + rng.normal(0, 2, SIZE), 5), truth)


def partisans(rng, weight):
    """Two camps rate claims from 1 to 7, and see a random other's rating. The extreme are stubborn, all drift toward
    their own camp, and those who see far advice more often skip the second answer."""
    camp = rng.choice([-1.3, 1.3], (SIZE[0], 1)) * rng.uniform(0.3, 1.2, SIZE[1])
    first = np.round(4 + camp + rng.normal(0, 1.1, SIZE)).clip(1, 7)
    advice, open_minded = rng.permuted(first, axis=0), 1.5 - np.abs(first - 4) / 3
    second = first + weight * open_minded * (advice - first) + 0.15 * (4 + camp - first)
    second = np.floor(second + rng.random(SIZE)).clip(1, 7)
    skipped = rng.random(SIZE) < 0.03 * np.abs(advice - first)
    return table(first, advice, np.where(skipped, np.nan, second), 4, scale=(1, 7))


def echoes(rng, weight):
    """Each person guesses too high or too low by habit. The last trial's advice echoes in the first answer and has
    faded by the second, and the adviser's quality differs by question."""
    truth, habit = rng.uniform(30, 70, SIZE[1]), rng.normal(0, 8, (SIZE[0], 1))
    advice = answer(truth + rng.uniform(3, 20, SIZE[1]) * rng.laplace(0, 0.7, SIZE))
    view = truth + habit + rng.normal(0, 8, SIZE)
    first = answer(view + 0.15 * (np.roll(advice, 1, 1) - view))
    taken = weight * rng.gamma(4, 0.25, (SIZE[0], 1)) * rng.uniform(0, 2, SIZE)
    return table(first, advice, answer(view + taken * (advice - view) + rng.normal(0, 2, SIZE)), truth)


def shaped(rng, distances, weights):
    keen = rng.uniform(0.3, 1.7, (SIZE[0], 1))
    return study(rng, lambda apart: keen * np.interp(apart, distances, weights), advice_error=20)


# Those with a dagger were made up after the rules were fixed.
ADVISEES = {
    "flat: all alike": study,
    "flat: the unsure listen more": partial(unsure, by="person"),
    "flat: hard questions": partial(unsure, by="question"),
    "flat: rethink too": partial(study, advice_error=5, rethink=0.15),
    "flat: slips": slips,
    "flat: six people": few,
    "flat: the stubborn stay far": rounds,
    "flat: rare risks": partial(rare_risks, weight=0.3),
    "flat: tiring": partial(tiring, weight=0.3),
    "flat: partisans †": partial(partisans, weight=0.3),
    "flat: echoes †": partial(echoes, weight=0.3),
    "flat: two advisers": two_advisers,
    "none: rethink": partial(study, weight=0, advice_error=5, rethink=0.15),
    "none: six fixed tips": fixed_tips,
    "none: rare risks": partial(rare_risks, weight=0),
    "none: tiring": partial(tiring, weight=0),
    "none: partisans †": partial(partisans, weight=0),
    "none: echoes †": partial(echoes, weight=0),
    "none: own stimulus, with the truth": partial(own_stimulus, truth="truth"),
    "none: own stimulus": own_stimulus,
    "shape: a bound of 15": partial(shaped, distances=[14, 15], weights=[0.4, 0]),
    "shape: a soft bound": partial(shaped, distances=[12, 30], weights=[0.45, 0]),
    "shape: an inverted U": partial(shaped, distances=[0, 18, 45], weights=[0.15, 0.45, 0.2]),
    "shape: repulsion": partial(shaped, distances=[15, 35], weights=[0.35, -0.1]),
}
