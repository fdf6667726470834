"""The finite population whose mean field is the equation."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from .._support.derivatives import check_constant
from .._support.messages import InputError, RunTooLargeError
from .._support.tensors import ArrayLike, as_array
from ..kernels.base import Kernel, check_no_batch
from ..kernels.common import BaseKernel
from ..kernels.groups import GroupKernel, table_of
from .compromise import HALFWAY, as_compromise, compromise_at

TABLE_POINTS = 2**16  # θ(r) is looked up at this many distances, so a jump is placed to 1e-5 of the range.
TABLE_SIDE = 2**9  # θ(x, y) and μ(x, y) are looked up at this many opinions of each.
BATCH = 2**20


def simulate_agents(
    kernel: BaseKernel,
    opinions: ArrayLike,
    times: ArrayLike,
    *,
    compromise: float | Tensor | Callable[[Tensor, Tensor], Tensor] = HALFWAY,
    seed: int = 0,
    max_meetings: float = 1e10,
    scale: tuple[float, float] | None = None,
) -> Any:
    """Return the opinions (times, agents) of N agents, of whom each pair meets at the rate 2·θ / (N − 1).

    The two then move toward each other. This is the equation's clock: as N grows, the agents' distribution
    approaches the solver's, with an error of order N^(−1/2). Under a `PairKernel`, a `GroupKernel` or a compromise
    that is a function, only the listener moves. The simulation is exact, with no time step. It is random and has no
    derivatives, and its result is on the CPU.

    Args:
        opinions: (agents,), at t = 0. For a `GroupKernel` it has such a list for each group, and so has the result:
            (groups, times, agents), or a list if the lengths differ. Whom one meets follows `kernel.sizes`.
        times: rising, and not negative.
        compromise: the fraction 0 < μ ≤ 1 of the gap that each of the two moves, or a function μ(x, y).
        max_meetings: a run that would try more meetings than this is refused.
        scale: the ends of the opinion axis, at which moves stop. It is needed if μ(x, y) is outside [0, 1] anywhere.
    """
    if kernel.signed:
        raise InputError(
            "A signed kernel is no rate of meeting. For repulsion, give a compromise μ(x, y) below 0."
        )
    groups = _read_opinions(opinions if kernel._groups else [opinions], kernel._groups or 1)
    check_constant("simulate_agents", opinions=opinions, times=times, compromise=compromise)
    state, when = np.concatenate(groups), np.atleast_1d(as_array(times, "times"))
    gaps = np.diff(when, prepend=0.0)
    if when.ndim != 1 or not len(when) or not (np.isfinite(when).all() and (gaps >= 0).all()):
        raise InputError("times must be one list that rises from 0 or later.")
    firsts, rng = np.cumsum([0, *map(len, groups)]), np.random.default_rng(seed)
    if isinstance(kernel, Kernel) and not callable(compromise):
        rate, meet = _both_move(kernel, compromise, state, rng)
    else:
        rate, meet = _listener_moves(kernel, compromise, state, rng, firsts, scale)
    tries = len(state) * rate * gaps  # Meetings are proposed at the highest rate, and thinned by θ.
    if tries.sum() > max_meetings:
        raise RunTooLargeError(
            f"This run needs {tries.sum():.3g} meetings, over the limit of {max_meetings:.3g}. "
            "Use fewer agents or a shorter time, or raise max_meetings."
        )
    snapshots = []
    for count in rng.poisson(tries):
        for done in range(0, count, BATCH):
            meet(min(BATCH, count - done))
        snapshots.append(state.copy())
    parts = list(torch.from_numpy(np.stack(snapshots)).split(list(map(len, groups)), 1))
    if not kernel._groups:
        return parts[0]
    return torch.stack(parts) if len(set(map(len, groups))) == 1 else parts


def _read_opinions(opinions: ArrayLike, count: int) -> list[np.ndarray]:
    groups = [as_array(group, "opinions") for group in opinions]
    if len(groups) != count or not all(
        one.ndim == 1 and len(one) > 1 and np.isfinite(one).all() for one in groups
    ):
        each = f" for each of the {count} groups" if count > 1 else ""
        raise InputError(f"opinions must be one list of two or more finite numbers{each}.")
    return groups


def _both_move(
    kernel: Kernel, compromise: ArrayLike, state: np.ndarray, rng: np.random.Generator
) -> tuple[float, Callable[[int], None]]:
    """Return the highest rate, and a function that makes some tries at that rate."""
    check_constant("simulate_agents", kernel=kernel([0.0, 1.0]))
    fraction, spacing = float(as_compromise(compromise).detach()), (np.ptp(state) or 1.0) / TABLE_POINTS
    kernel._check()
    with torch.no_grad():
        distances = kernel._tensor((np.arange(TABLE_POINTS + 1) + 0.5) * spacing)
        rates = kernel._sample(distances).double().cpu().numpy()
    check_no_batch(rates.shape[:-1], "simulate_agents")

    def meet(size: int) -> None:
        first = rng.integers(len(state), size=size)
        second = (first + rng.integers(1, len(state), size=size)) % len(state)
        _meet(state, first, second, rng.random(size) * rates.max(), rates, spacing, fraction)

    return rates.max(), meet


@torch.no_grad()
def _listener_moves(
    kernel: BaseKernel,
    compromise: ArrayLike,
    state: np.ndarray,
    rng: np.random.Generator,
    firsts: np.ndarray,
    scale: tuple[float, float] | None,
) -> tuple[float, Callable[[int], None]]:
    """Return the same for kernels of both opinions. Group g is the agents from `firsts[g]` to `firsts[g + 1]`."""
    low, high = map(float, (state.min(), state.max()) if scale is None else scale)
    if not -np.inf < low <= state.min() <= state.max() <= high < np.inf:
        raise InputError(f"scale must be two finite ends that hold all opinions, not {scale}.")
    x = kernel._tensor(low + (np.arange(TABLE_SIDE) + 0.5) / TABLE_SIDE * (high - low))
    rates = 2 * table_of(kernel, x, x, "simulate_agents").double().cpu().numpy()
    fractions = (
        compromise_at(compromise, x[:, None], x) if callable(compromise) else as_compromise(compromise)
    )
    check_no_batch(fractions.shape[:-2], "simulate_agents")
    table = fractions.double().cpu().expand(TABLE_SIDE, TABLE_SIDE).numpy()
    if scale is None and not 0 <= table.min() <= table.max() <= 1:
        raise InputError(
            "This compromise can carry agents past all others. Give scale=(low, high), where they stop."
        )
    sizes = as_array(kernel.sizes if isinstance(kernel, GroupKernel) else [1], "sizes")

    def meet(size: int) -> None:
        listeners = rng.integers(len(state), size=size)
        heard = rng.choice(len(sizes), size, p=sizes / sizes.sum())
        own = firsts.searchsorted(listeners, "right") - 1
        speakers = rng.integers(firsts[heard], firsts[heard + 1] - (own == heard))
        speakers += (own == heard) & (speakers >= listeners)  # Nobody meets themselves.
        tries = np.stack([listeners, speakers, own, heard], 1)
        _listen(state, tries, rng.random(size) * rates.max(), rates, table, low, high)

    return rates.max(), meet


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


@numba.njit(nogil=True)
def _listen(
    state: np.ndarray,
    tries: np.ndarray,
    draws: np.ndarray,
    rates: np.ndarray,
    fractions: np.ndarray,
    low: float,
    high: float,
) -> None:
    spacing = (high - low) / TABLE_SIDE or 1.0
    for (listener, speaker, own, heard), draw in zip(tries, draws):
        x, y = state[listener], state[speaker]
        i, j = min(int((x - low) / spacing), TABLE_SIDE - 1), min(int((y - low) / spacing), TABLE_SIDE - 1)
        if draw < rates[own, heard, i, j]:
            state[listener] = min(max(x + fractions[i, j] * (y - x), low), high)
