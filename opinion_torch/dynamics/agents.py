"""The finite population whose mean field is the equation."""

import numba
import numpy as np
import torch
from torch import Tensor

from .._support.derivatives import check_constant
from .._support.messages import InputError, RunTooLargeError
from .._support.tensors import ArrayLike, as_array
from ..kernels.base import Kernel
from .compromise import HALFWAY, as_compromise

TABLE_POINTS = 2**16  # θ is looked up at this many distances, so a jump in it is placed to 1e-5 of the range
BATCH = 2**20


def simulate_agents(
    kernel: Kernel,
    opinions: ArrayLike,
    times: ArrayLike,
    *,
    compromise: float | Tensor = HALFWAY,
    seed: int = 0,
    max_meetings: float = 1e10,
) -> Tensor:
    """The opinions (times, agents) of N agents, of whom each pair meets at the rate 2·θ / (N − 1).

    The two then move toward each other. This is the equation's clock: as N grows, the agents' distribution
    approaches the solver's, with an error of order N^(−1/2). The simulation is exact, with no time step.
    It is random and has no derivatives, and its result is on the CPU.

    Args:
        opinions: (agents,), at t = 0.
        times: rising, and not negative.
        compromise: the fraction 0 < μ ≤ 1 of the gap that each of the two moves.
        max_meetings: a run that would try more meetings than this is refused.
    """
    check_constant("simulate_agents", opinions=opinions, times=times, compromise=compromise)
    check_constant("simulate_agents", kernel=kernel([0.0, 1.0]))
    state, when = as_array(opinions, "opinions"), np.atleast_1d(as_array(times, "times"))
    if state.ndim != 1 or len(state) < 2 or not np.isfinite(state).all():
        raise InputError("opinions must be one list of two or more finite numbers.")
    gaps = np.diff(when, prepend=0.0)
    if when.ndim != 1 or not len(when) or not (np.isfinite(when).all() and (gaps >= 0).all()):
        raise InputError("times must be one list that rises from 0 or later.")
    fraction = float(as_compromise(compromise).detach())
    spacing = (np.ptp(state) or 1.0) / TABLE_POINTS
    kernel._check()
    with torch.no_grad():
        distances = kernel._tensor((np.arange(TABLE_POINTS + 1) + 0.5) * spacing)
        rates = kernel._sample(distances).double().cpu().numpy()
    tries = len(state) * rates.max() * gaps
    if tries.sum() > max_meetings:
        raise RunTooLargeError(
            f"This run needs {tries.sum():.3g} meetings, over the limit of {max_meetings:.3g}. "
            "Use fewer agents or a shorter time, or raise max_meetings."
        )
    rng, snapshots = np.random.default_rng(seed), []
    for count in rng.poisson(tries):
        for done in range(0, count, BATCH):  # every pair tries at the highest rate, and θ thins the tries
            size = min(BATCH, count - done)
            first = rng.integers(len(state), size=size)
            second = (first + rng.integers(1, len(state), size=size)) % len(state)
            _meet(state, first, second, rng.random(size) * rates.max(), rates, spacing, fraction)
        snapshots.append(state.copy())
    return torch.from_numpy(np.stack(snapshots))


@numba.njit(nogil=True)
def _meet(
    state: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    draws: np.ndarray,
    rates: np.ndarray,
    spacing: float,
    compromise: float,
) -> None:
    for i, j, draw in zip(first, second, draws):
        if draw < rates[int(abs(state[i] - state[j]) / spacing)]:
            x, y = state[i], state[j]
            state[i], state[j] = (1 - compromise) * x + compromise * y, (1 - compromise) * y + compromise * x
