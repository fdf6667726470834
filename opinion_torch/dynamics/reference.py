"""This is the solver in plain torch: the paper's right-hand side, unrolled over Runge–Kutta steps.

It runs on any device and has derivatives of any order. The compiled backend in `fused/` is tested against it.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .checkpointing import Checkpointing
from .compromise import gain_partway
from .equation import Equation, Schedule
from .gain_backward import with_custom_backward

Interactions = Callable[[Tensor], Tensor]  # f ↦ the paper's ∂f/∂t
RightHandSide = Callable[[Tensor, float | Tensor], Tensor]  # (f, t) ↦ ∂f/∂t


def solve(equation: Equation, f0: Tensor, schedule: Schedule, interact: Interactions | None = None) -> Tensor:
    """Return the densities (populations, times, cells) that follow from f0 (populations, cells).

    `interact` may stand in for `interactions`, as its linearization does when Jacobians are computed.
    """
    rhs = right_hand_side(equation, f0.shape[1], interact)
    dt, stops = schedule.step, schedule.stops  # An output is due after each of these numbers of steps.

    def time_loop(f: Tensor, steps: range) -> tuple[Tensor, list[Tensor]]:
        states = []
        for n in steps:
            f = rk4(rhs, f, n * dt, dt)
            if n + 1 in stops:
                states.append(f)
        return f, states

    checkpointing = Checkpointing(equation, f0, schedule)
    if checkpointing.recompute:  # A long run is cut up to save memory.
        states = checkpointing.in_segments(time_loop, f0, range(max(stops)))
    else:
        _, states = time_loop(f0, range(max(stops)))

    # An output time between two steps is reached by a side step, which is a shorter one from the state before it.
    f, time, remainder = schedule.before_outputs(f0, states)
    if schedule.has_side_steps:
        f = checkpointing.in_batches(partial(rk4, rhs), f, time, remainder)
    return f.transpose(0, 1).contiguous()


def rk4(rhs: RightHandSide, f: Tensor, time: float | Tensor, dt: float | Tensor) -> Tensor:
    """Take one classical Runge–Kutta step."""
    k1 = rhs(f, time)
    k2 = rhs(f + dt / 2 * k1, time + dt / 2)
    k3 = rhs(f + dt / 2 * k2, time + dt / 2)
    k4 = rhs(f + dt * k3, time + dt)
    return f + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def interactions(equation: Equation, cells: int) -> Interactions:
    """Return the paper's right-hand side, its gain term less its loss terms, as a function of f.

    Cells i and i + d each lose q = pair_rates[d]·f[i]·f[i + d], where pair_rates[d] ≈ 2·θ(d·dx)·dx, and the cells
    at their midpoint gain 2q. A `compromise` other than None, which is not in the paper, moves them less far.
    """
    rates, compromise = equation.pair_rates, equation.compromise
    matrix = rate_matrix(rates, cells)
    gain = _gain_halfway(rates) if compromise is None else gain_partway(matrix, compromise)

    def change(f: Tensor) -> Tensor:
        loss = f * (f @ matrix)
        return gain(f) - loss

    return change


def right_hand_side(equation: Equation, cells: int, interact: Interactions | None = None) -> RightHandSide:
    """Return ∂f/∂t as a function of f (..., populations, cells) and t: the paper's, plus any extra terms."""
    interact = interact or interactions(equation, cells)

    def rhs(f: Tensor, time: float | Tensor) -> Tensor:
        change = interact(f)
        if equation.bands is not None and equation.source is not None:  # The built-in terms add A·f + b.
            change = change + _times_bands(equation.bands, f) + equation.source
        return change if equation.own is None else change + equation.own(f, time)

    return rhs


def _times_bands(bands: Tensor, f: Tensor) -> Tensor:
    """Return A·f for the tridiagonal matrix A that has these three bands."""
    return (pad(f, (1, 1)).unfold(-1, 3, 1) * bands.T).sum(-1)


def rate_matrix(pair_rates: Tensor, cells: int) -> Tensor:
    """Return the matrix (cells, cells) of pair_rates[|i − j|].

    It is zero for |i − j| < 2, since two people in the same or neighbouring cells leave f as it was.
    """
    rates = pad(pair_rates[2:], (2, cells - len(pair_rates)))
    return torch.cat([rates[1:].flip(0), rates]).unfold(0, cells, 1).flip(0)


def _gain_halfway(pair_rates: Tensor) -> Interactions:
    """Return the gain term. A pair at an even distance gives 2q to one cell, and at an odd one q to each of two."""
    half, rates = (len(pair_rates) + 1) // 2, pad(pair_rates[2:], (2, 1))
    even, odd = 2 * rates[0 : 2 * half : 2], rates[1 : 2 * half : 2]

    def gain(f: Tensor) -> Tensor:
        windows = pad(f, (half - 1, half)).unfold(-1, 2 * half, 1)
        left = windows[..., :half].flip(-1)  # left[k, m] = f[k − m]
        between = (left * windows[..., half:]) @ odd  # Σ f[k − m]·f[k + 1 + m]·odd[m]
        within = (left * windows[..., half - 1 : -1]) @ even  # Σ f[k − m]·f[k + m]·even[m]
        # Cell k gains from the midpoints k, k + ½ and k − ½.
        return within + between + pad(between[..., :-1], (1, 0))

    return with_custom_backward(gain, pair_rates)  # It has the same gradient, in far less memory.
