"""Simulated surveys and experiments whose true kernel is known, for calibration.py. The people come from people.py."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import crowds
import numpy as np
import people

import opinion_torch as ot

POLL_EDGES, STEP = [0, 2, 4, 6, 11], [0.8, 0.8, 0, 0]
GENTLE = [0.4, 0.25, 0.1, 0.05]
GROUP_EDGES, FALLING = [0, 20, 40, 60, 100], [0.8, 0.6, 0.3, 0.1]


@dataclass(frozen=True)
class Scenario:
    """A kind of study. `make` turns a random generator into its data.

    Attributes:
        edges, truth: the bins and the true θ in each; None where nobody interacts.
        options: for `fit`.
        aside: whether it was kept out of sight while the methods were chosen.
    """

    make: Callable
    edges: list | None = None
    truth: list | None = None
    options: dict = field(default_factory=dict)
    aside: bool = False


def binned(edges, values):
    return lambda gaps: np.array(values)[np.searchsorted(edges[1:-1], gaps, side="right")]


def by_rows(answers, top=100):
    waves = [f"r{wave}" for wave in range(answers.shape[1])]
    return ot.read_table(people.rows(answers), population="group", waves=waves, scale=(0, top))


def as_counts(answers, top=100):
    """The answers as counts, with no word on who gave them, so that the fit has to judge whether they are a panel."""
    return ot.read_table(people.counts(answers), scale=(0, top))


def polls(rng, truth=STEP, groups=6, waves=6, size=1500, compromise=0.5, houses=False, sd=0.0, **noise):
    """Fresh samples of large populations, with answers from 0 to 10."""
    opinions = people.interacting(
        rng, binned(POLL_EDGES, truth), groups, 50_000, waves, compromise=compromise
    )
    views = people.sampled(rng, opinions, size)
    return as_counts(people.reported(rng, people.by_houses(rng, views) if houses else views, sd, **noise), 10)


def five_answers(rng, beyond=0.0):
    """Polls of 5,000 in which each answer is two points wide, and the error's SD is half a point."""
    opinions = people.interacting(rng, binned(POLL_EDGES, STEP), 6, 50_000, 3, beyond=beyond)
    views = people.sampled(rng, opinions, 5000)
    answers = np.array(list("abcde"))[people.reported(rng, views / 2 - 0.5, 0.25, top=4).astype(int)]
    return ot.read_table(people.counts(answers), answers=list("abcde"), scale=(0, 10))


def panel_counts(rng, sd=0):
    """Six groups of 400 who all answer every wave, given only as counts."""
    return as_counts(
        people.reported(rng, people.interacting(rng, binned(POLL_EDGES, GENTLE), 6, 400, 4), sd), 10
    )


def experiment(rng, groups, size, sd=0):
    """Groups on 0 to 100 whose members are followed over three waves, and move 30% of the gap when they meet."""
    opinions = people.interacting(rng, binned(GROUP_EDGES, FALLING), groups, size, 3, top=100, compromise=0.3)
    return by_rows(people.reported(rng, opinions, sd, top=100))


def _polls(truth=STEP, options=None, aside=False, **design):
    return Scenario(partial(polls, truth=truth, **design), POLL_EDGES, truth, options or {}, aside)


def _experiment(*design, aside=False):
    return Scenario(lambda rng: experiment(rng, *design), GROUP_EDGES, FALLING, aside=aside)


def _nobody(make, read, top=100, dropouts=False, aside=False):
    def data(rng):
        answers = make(rng)
        return read(people.dropping_out(rng, answers) if dropouts else answers, top)

    return Scenario(data, aside=aside)


skewed = partial(people.wobbling, skewed=True)
SHARP = {"response_noise": 0}
SCENARIOS = {
    "polls, SD 0": _polls(),
    "polls, SD 0.5": _polls(sd=0.5, aside=True),
    "polls, SD 1": _polls(sd=1),
    "polls, heavy tails and a heap": _polls(sd=0.7, heavy=True, heap=0.1, aside=True),
    "polls, known to be sharp": _polls(GENTLE, SHARP),
    "polls, house effects": _polls(GENTLE, houses=True, sd=0.5),
    "polls, μ of 0.2": _polls([0.8] * 4, SHARP | {"compromise": "fit"}, waves=4, compromise=0.2),
    "polls, five answers": Scenario(five_answers, POLL_EDGES, STEP),
    "polls, five answers piled on the ends": Scenario(partial(five_answers, beyond=0.15), POLL_EDGES, STEP),
    "polls, 16 populations": _polls(GENTLE, SHARP, groups=16, waves=3),
    "polls, 16 populations, house effects": _polls(GENTLE, SHARP, groups=16, waves=3, houses=True),
    "polls, 20 populations of 40": _polls(GENTLE, SHARP, groups=20, size=40),
    "polls, 50 populations of 15": _polls(GENTLE, SHARP, groups=50, waves=4, size=15, aside=True),
    "counts of a panel": Scenario(panel_counts, POLL_EDGES, GENTLE, aside=True),
    "counts of a panel, SD 0.7": Scenario(partial(panel_counts, sd=0.7), POLL_EDGES, GENTLE),
    "people, 56 groups of 36": _experiment(56, 36),
    "people, 56 groups of 36, noisy": _experiment(56, 36, 4, aside=True),
    "people, 12 groups of 12": _experiment(12, 12),
    "people, 60 groups of 5": _experiment(60, 5, aside=True),
    "people, 40 groups of 36, rounding": Scenario(
        lambda rng: by_rows(crowds.FLAT["round numbers"](rng)), GROUP_EDGES, [crowds.RATE] * 4
    ),
    "nobody: wobble, as counts": _nobody(people.wobbling, as_counts),
    "nobody: skewed, as counts": _nobody(skewed, as_counts, aside=True),
    "nobody: fixed views, as counts": _nobody(people.fixed_views, as_counts, 10),
    "nobody: anchor, as counts": _nobody(people.anchored, as_counts),
    "nobody: house effects": _nobody(people.house_effects, as_counts, 10, aside=True),
    "nobody: anchor, one population": _nobody(people.anchored_polls, as_counts, 10),
    "nobody: wobble, by rows": _nobody(people.wobbling, by_rows),
    "nobody: skewed, with dropouts": _nobody(skewed, by_rows, dropouts=True),
    "nobody: fixed views, by rows": _nobody(people.fixed_views, by_rows, 10),
    "nobody: anchor, by rows": _nobody(people.anchored, by_rows),
    "nobody: anchor, with dropouts": _nobody(people.anchored, by_rows, dropouts=True, aside=True),
}
