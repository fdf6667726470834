"""Simulated crowds that behave as real people are reported to. Nothing here uses opinion_torch.

A crowd is a function of a random generator, the number of groups and their size. It returns answers in whole points
from 0 to 100, as an array (groups, 3 waves, people).
"""

from functools import partial

import numpy as np
from people import STARTS

RATE, COMPROMISE, NOISE = 0.6, 0.3, 3.0


def crowd(rng, groups=40, size=36, *, step, answer=None):
    """`step(rng, opinions, traits)` gives the next opinions (groups, people), and `answer` reports them."""
    first = 100 * np.stack([rng.beta(*STARTS[group % 6], size) for group in range(groups)])
    traits = {
        "first": first,
        "luck": rng.random(first.shape),
        "answer": first.mean(1) + rng.normal(0, 5, groups),
    }
    opinions = [first]
    for _ in range(2):
        opinions.append(step(rng, opinions[-1], traits).clip(0, 100))
    opinions = np.stack(opinions, 1)
    return (answer or noisy)(rng, opinions).round().clip(0, 100)


def noisy(rng, opinions, sd=NOISE):
    return opinions + np.reshape(sd, (-1, 1)) * rng.normal(size=opinions.shape)


def rounding(rng, opinions):
    """Six in ten answers go to the nearest ten, and the others to the nearest five."""
    unit = np.where(rng.random(opinions.shape) < 0.6, 10, 5)
    return unit * (noisy(rng, opinions) / unit).round()


def meeting(rng, opinions, traits, kernel=lambda gaps: RATE, moves=lambda traits: 1.0):
    """Pairs meet for one unit of time. A negative rate pushes them apart, and `moves` says who responds."""
    opinions, (groups, size), rows = opinions.copy(), opinions.shape, np.arange(len(opinions))
    tries, mobile = rng.poisson(size, groups), np.broadcast_to(moves(traits), opinions.shape)
    for number in range(tries.max()):
        one = rng.integers(size, size=groups)
        other = (one + rng.integers(1, size, groups)) % size
        gap = opinions[rows, other] - opinions[rows, one]
        rate = kernel(np.abs(gap)) * (number < tries)
        move = COMPROMISE * gap * np.sign(rate) * (rng.random(groups) < np.abs(rate))
        opinions[rows, one] += move * mobile[rows, one]
        opinions[rows, other] -= move * mobile[rows, other]
    return opinions


def toward(goal):
    """A step in which seven in ten close a random part of the gap to `goal(opinions)`, whatever its size."""

    def step(rng, opinions, traits):
        part = (rng.random(opinions.shape) < 0.7) * rng.beta(2, 3, opinions.shape)
        return opinions + part * (goal(opinions) - opinions)

    return step


def own_truth(rng, opinions, traits):
    """Nobody interacts. Half think again, and move toward the true answer to their group's question."""
    return opinions + 0.3 * (rng.random(opinions.shape) < 0.5) * (traits["answer"][:, None] - opinions)


def copying(rng, opinions, traits):
    """A quarter take over the opinion of a member who is drawn at random."""
    drawn = np.take_along_axis(opinions, rng.integers(opinions.shape[1], size=opinions.shape), 1)
    return np.where(rng.random(opinions.shape) < 0.25, drawn, opinions)


def careless(rng, opinions):
    """One answer in twenty is typed at random."""
    return np.where(
        rng.random(opinions.shape) < 0.05, rng.uniform(0, 100, opinions.shape), noisy(rng, opinions)
    )


def _meeting(**how):
    return partial(crowd, step=partial(meeting, **how))


FLAT = {
    "the model itself": _meeting(),
    "see the mean": partial(crowd, step=toward(lambda x: x.mean(1, keepdims=True))),
    "see four neighbours": partial(
        crowd, step=toward(lambda x: sum(np.roll(x, k, 1) for k in (-2, -1, 1, 2)) / 4)
    ),
    "four in ten stubborn": _meeting(moves=lambda traits: traits["luck"] > 0.4),
    "firm at the ends": _meeting(moves=lambda traits: traits["luck"] > (traits["first"] / 50 - 1) ** 2),
    "round numbers": partial(crowd, step=meeting, answer=rounding),
    "no influence, answers settle": partial(
        crowd, step=lambda rng, x, traits: x, answer=partial(noisy, sd=[14, 9, 7])
    ),
    "no influence, own truth": partial(crowd, step=own_truth),
    "follow one leader": partial(crowd, step=toward(lambda x: x[:, :1])),
    "copy, and some are careless": partial(crowd, step=copying, answer=careless),
    # These two were made up after the rules for a shape were fixed.
    "see the median, and round": partial(
        crowd, step=toward(lambda x: np.median(x, 1, keepdims=True)), answer=rounding
    ),
    "one partner, very noisy answers": partial(
        crowd, step=toward(lambda x: x[:, ::-1]), answer=partial(noisy, sd=8)
    ),
}
SHAPED = {
    "bound at 30": _meeting(kernel=lambda gaps: 0.8 * (gaps < 30)),
    "repulsion beyond 40": _meeting(kernel=lambda gaps: np.where(gaps < 40, 0.8, -0.3)),
    "rising with distance": _meeting(kernel=lambda gaps: np.where(gaps < 40, 0.3, 0.9)),
}
CROWDS = FLAT | SHAPED
