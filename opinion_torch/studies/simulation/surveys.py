"""Simulated surveys, from the equation or from agents."""

import numpy as np
import torch
from torch import Tensor

from ..._support.derivatives import check_constant
from ..._support.devices import on_host
from ..._support.messages import InputError
from ..._support.tensors import ArrayLike, as_tensor
from ...dynamics.agents import simulate_agents
from ...dynamics.solver import ForwardSolver
from ...grid import as_density
from ...training.data.observations import Observations
from ..inference.likelihoods.multinomial import draw
from ..inference.response import Response, View


@on_host
def simulate_survey(
    solver: ForwardSolver,
    f0: ArrayLike,
    times: ArrayLike,
    thresholds: ArrayLike,
    *,
    size: int,
    agents: int | None = None,
    response_noise: float = 0.0,
    seed: int = 0,
) -> Observations:
    """Poll `size` people afresh at each time. As in a real survey, the result does not hold f0.

    Args:
        f0: the densities at t = 0 on the solver's grid, one for each population, or for each group.
        times, thresholds: one list of each, for all populations.
        agents: simulate this many agents in each population, and poll them, in place of the equation.
            If `size` is as large, all of them are asked.
        response_noise: the SD of a normal error in each answer, drawn afresh each time.
    """
    grid, groups, rng = solver.grid, solver.kernel._groups, np.random.default_rng(seed)
    check_constant("simulate_survey", f0=f0, thresholds=thresholds, solver=solver.kernel.weights(grid))
    if groups and as_tensor(f0, "f0").ndim > 2:
        raise InputError(
            "A survey's populations are the groups, so f0 is (groups, cells). Simulate each place apart."
        )
    f0 = torch.atleast_2d(as_density(f0, grid, "f0")).detach().cpu()
    cuts = as_tensor(thresholds, "thresholds").detach().cpu()
    if size < 1 or (agents is not None and agents < 2):
        raise InputError(f"size must be at least 1 and agents at least 2, not {size} and {agents}.")
    response = Response.given(response_noise, grid.high - grid.low)
    if agents is None:
        with torch.no_grad():
            density = solver(f0, times).flatten(0, -3)
            view = View(grid, torch.atleast_2d(cuts).expand(len(density), -1), response)
            shares = draw(view.shares(density).double().cpu(), np.asarray(size), rng)
    elif solver.terms or not isinstance(solver, ForwardSolver):
        raise InputError(
            "Agents follow a ForwardSolver's kernel alone. Leave out either agents or its terms."
        )
    else:
        size, counts = min(size, agents), []
        for densities in f0.split(len(f0) if groups else 1):  # Groups live together, and populations apart.
            for waves in _run_agents(solver, densities, times, agents, rng):
                counts.append(_poll(waves, cuts, size, response_noise, rng))
        shares = torch.from_numpy(np.stack(counts).cumsum(-1)[..., :-1] / size)
    return Observations.from_shares(shares, times, cuts, scale=(grid.low, grid.high), sizes=size)


def _run_agents(
    solver: ForwardSolver, f0: Tensor, times: ArrayLike, agents: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the opinions (groups, times, agents) of one population."""
    grid, kernel = solver.grid, solver.kernel
    opinions = [np.interp(rng.random(agents), below, grid.edges) for below in grid.cdf(f0, grid.edges)]
    options = {
        "compromise": solver.compromise,
        "seed": int(rng.integers(2**62)),
        "scale": (grid.low, grid.high),
    }
    waves = simulate_agents(kernel, opinions if kernel._groups else opinions[0], times, **options)
    return waves.reshape(len(f0), -1, agents).numpy()


def _poll(
    waves: np.ndarray, cuts: Tensor, size: int, response_noise: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the counts (times, answers) of a fresh sample from each wave."""
    waves = waves + rng.normal(0, response_noise, waves.shape) if response_noise else waves
    answers = [np.searchsorted(cuts.numpy(), rng.choice(wave, size, replace=False)) for wave in waves]
    return np.stack([np.bincount(wave, minlength=len(cuts) + 1) for wave in answers])
