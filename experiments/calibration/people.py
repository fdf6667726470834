"""Simulated people who break the model's assumptions as real ones do. Nothing here uses opinion_torch.

Each function returns answers as an array (groups, waves, people), and `counts` and `rows` make tables of that.
"""

import numba
import numpy as np
import pandas as pd

STARTS = [(1, 1), (2, 2), (0.8, 0.8), (2, 4), (4, 2), (1.2, 2.5)]  # of beta distributions


@numba.njit
def _meet(opinions, first, second, luck, rates, spacing, compromise):
    for i, j, draw in zip(first, second, luck):
        gap = opinions[j] - opinions[i]
        if i != j and draw < rates[int(abs(gap) / spacing)]:
            opinions[i] += compromise * gap
            opinions[j] -= compromise * gap


def interacting(rng, kernel, groups, people, waves, top=10, compromise=0.5, beyond=0.0):
    """Opinions from 0 to `top`, one unit of time apart. Each pair meets at the rate 2·kernel(gap) / (people − 1).

    The starts reach `beyond` each end by that part of the scale, and those people pile up on the end.
    """
    spacing = top / 1000
    rates, series = kernel((np.arange(1001) + 0.5) * spacing), np.empty((groups, waves, people))
    for group in range(groups):
        opinions = top * ((1 + 2 * beyond) * rng.beta(*STARTS[group % 6], people) - beyond).clip(0, 1)
        for wave in range(waves):
            tries = rng.poisson(people**2 / (people - 1) * rates.max()) if wave else 0
            _meet(
                opinions,
                *rng.integers(people, size=(2, tries)),
                rates.max() * rng.random(tries),
                rates,
                spacing,
                compromise,
            )
            series[group, wave] = opinions
    return series


def sampled(rng, opinions, size):
    """A fresh sample of each wave."""
    return np.take_along_axis(opinions, rng.integers(opinions.shape[2], size=(*opinions.shape[:2], size)), 2)


def reported(rng, opinions, sd, heavy=False, heap=0.0, top=10):
    """Answers in whole points: with a normal error or one from Student's t₃, and a share `heap` at the midpoint."""
    error = rng.standard_t(3, opinions.shape) / 3**0.5 if heavy else rng.normal(size=opinions.shape)
    return np.where(rng.random(opinions.shape) < heap, top / 2, (opinions + sd * error).round().clip(0, top))


def wobbling(rng, skewed=False):
    """8 groups of 33 on 0 to 100, in which each answer wanders alone within one unchanging distribution."""
    z = rng.normal(size=(8, 3, 33))
    for wave in (1, 2):
        z[:, wave] = 0.8 * z[:, wave - 1] + 0.6 * z[:, wave]
    return (np.exp(3 + 0.42 * z) if skewed else 50 + 17 * z).clip(0, 100).round(1)


def anchored(rng, groups=56):
    """Groups of 36 on 0 to 100. In each step six in ten move 30% of the way to 40, give or take 5."""
    x = np.stack([100 * rng.beta(*STARTS[group % 6], (3, 36)) for group in range(groups)])
    for wave in (1, 2):
        move = 0.3 * (40 - x[:, wave - 1]) + rng.normal(0, 5, (groups, 36))
        x[:, wave] = x[:, wave - 1] + move * (rng.random((groups, 36)) < 0.6)
    return x.clip(0, 100).round(1)


def fixed_views(rng):
    """Ten groups of 30 on 0 to 10, whose views never change and are reported with a heavy-tailed error."""
    return reported(rng, interacting(rng, np.zeros_like, 10, 30, 3), 1.2, heavy=True)


def by_houses(rng, views):
    """Views on 0 to 10 as pollsters find them: each poll has a shift and a stretch of its own."""
    shift, stretch = (rng.normal(*law, (*views.shape[:2], 1)) for law in ((0, 0.2), (1, 0.03)))
    return 5 + stretch * (views - 5) + shift


def house_effects(rng, groups=6, waves=6, size=1000):
    """Fresh samples of unchanging populations, with house effects."""
    views = sampled(rng, interacting(rng, np.zeros_like, groups, 50_000, waves), size)
    return reported(rng, by_houses(rng, views), 0.5)


def anchored_polls(rng):
    """Six polls of 1,000 from one population on 0 to 10, in which all move a tenth of the way to 5 each time."""
    return reported(rng, 5 + 10 * (rng.beta(2, 2, (1, 6, 1000)) - 0.5) * 0.9 ** np.arange(6)[:, None], 0.5)


def dropping_out(rng, answers):
    """The answers with NaN for those who left: a tenth after each wave, or four in ten of the outer third."""
    distance = np.abs(answers - np.median(answers, axis=2, keepdims=True))
    leaves = rng.random(answers.shape) < np.where(distance > np.quantile(distance, 2 / 3), 0.4, 0.1)
    return np.where(leaves.cumsum(1) > leaves, np.nan, answers)


def rows(answers):
    """A row for each person, with the columns group, r0, r1..."""
    groups, waves, people = answers.shape
    table = pd.DataFrame(answers.transpose(0, 2, 1).reshape(-1, waves)).add_prefix("r")
    return table.assign(group=np.repeat(np.arange(groups), people))


def counts(answers):
    """The columns population, time, answer and count, which no longer say who is who."""
    group, wave, _ = np.indices(answers.shape).reshape(3, -1)
    table = pd.DataFrame({"population": group, "time": wave, "answer": answers.ravel()})
    return table.value_counts().reset_index()
