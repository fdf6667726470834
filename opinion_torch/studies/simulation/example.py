"""A simulated survey or experiment on a scale from 0 to 10, from a known kernel."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...dynamics.agents import simulate_agents
from ...dynamics.solver import ForwardSolver
from ...grid import Grid
from ...kernels.piecewise import PiecewiseConstantKernel
from ..inference.densities import answer_shares
from ..inference.response import Response
from .surveys import simulate_survey

GRID = Grid(-0.5, 10.5, 176)


def two_camps(populations: int, seed: int) -> Tensor:
    """Densities on `GRID`, each a camp on the left and one on the right, of random place, width and size."""
    rng, x = np.random.default_rng([seed, 2]), GRID.centers.numpy()
    draws = rng.random((3, populations, 2, 1))
    places, widths, sizes = np.array([[1.0], [5.0]]) + 4 * draws[0], 1.2 + draws[1], 0.3 + 0.7 * draws[2]
    return GRID.normalize(torch.from_numpy((sizes * np.exp(-0.5 * ((x - places) / widths) ** 2)).sum(1)))


def example_table(
    kernel: PiecewiseConstantKernel,
    populations: int,
    waves: int,
    size: int,
    agents: int | None,
    seed: int,
    compromise: float,
    response_noise: float,
) -> pd.DataFrame:
    """Counts with the columns population, time, answer and count."""
    solver, f0 = ForwardSolver(kernel, GRID, compromise=compromise), two_camps(populations, seed)
    cuts = np.arange(10) + 0.5
    data = simulate_survey(
        solver, f0, range(waves), cuts, size=size, agents=agents, seed=seed, response_noise=response_noise
    )
    counts = (answer_shares(data.shares) * min(size, agents or size)).round().long().numpy()
    rows = [
        (f"simulated {p + 1}", time, answer, count) for (p, time, answer), count in np.ndenumerate(counts)
    ]
    return pd.DataFrame(rows, columns=["population", "time", "answer", "count"])


def example_panel(
    kernel: PiecewiseConstantKernel,
    groups: int,
    control: int,
    waves: int,
    size: int,
    seed: int,
    compromise: float,
    response_noise: float,
) -> pd.DataFrame:
    """Answers to one decimal, with the columns arm, population, person, time and answer. Controls never meet."""
    Response.given(response_noise, GRID.high - GRID.low)
    rng, rows = np.random.default_rng([seed, 3]), []
    for group, density in enumerate(two_camps(groups + control, seed)):
        start = np.interp(rng.random(size), GRID.cdf(density, GRID.edges), GRID.edges).clip(0, 10)
        times = np.arange(waves) * (group < groups)
        own_seed = int(rng.integers(2**62))
        opinions = simulate_agents(kernel, start, times, compromise=compromise, seed=own_seed).numpy()
        answers = (opinions + rng.normal(0, response_noise, opinions.shape)).clip(0, 10).round(1)
        arm = "social" if group < groups else "control"
        rows += [
            (arm, f"simulated {group + 1}", group * size + person + 1, time, answer)
            for (person, time), answer in np.ndenumerate(answers.T)
        ]
    return pd.DataFrame(rows, columns=["arm", "population", "person", "time", "answer"])


def example_advice(
    kernel: PiecewiseConstantKernel,
    questions: int,
    control: int,
    waves: int,
    size: int,
    seed: int,
    response_noise: float,
) -> pd.DataFrame:
    """Answers to one decimal, with the columns population, person, time, shown and answer. Controls see nothing.

    Each person has a habit of listening, from half to one and a half times the kernel's weight. Between two waves
    they see an opinion that is drawn evenly from the scale, and move toward it.
    """
    Response.given(response_noise, GRID.high - GRID.low)
    rng, frames = np.random.default_rng([seed, 4]), []
    habit = rng.uniform(0.5, 1.5, size)
    for question, density in enumerate(two_camps(questions + control, seed)):
        opinion = np.interp(rng.random(size), GRID.cdf(density, GRID.edges), GRID.edges).clip(0, 10).round(1)
        for time in range(waves):
            advised = time > 0 and question < questions
            shown = rng.uniform(0, 10, size).round(1) if advised else np.full(size, np.nan)
            gap = np.nan_to_num(shown - opinion).round(9)
            opinion = (opinion + habit * kernel(gap).numpy(force=True) * gap).clip(0, 10).round(1)
            answer = (opinion + rng.normal(0, response_noise, size)).clip(0, 10).round(1)
            names = {"population": f"simulated {question + 1}", "person": np.arange(size) + 1, "time": time}
            frames.append(pd.DataFrame(names | {"shown": shown, "answer": answer}))
    return pd.concat(frames)
