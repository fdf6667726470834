"""The solver in plain torch: the paper's right-hand side, unrolled over Runge–Kutta steps.

It runs on any device and has derivatives of any order. The compiled backend in `fused/` is tested against it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import largest
from ..kernels.pairs import toeplitz
from .checkpointing import Checkpointing
from .compromise import arrivals, landing
from .equation import Equation, Interactions, times_matrix, times_vector
from .gain_backward import with_custom_backward
from .schedule import Schedule

RightHandSide = Callable[[Tensor, float | Tensor], Tensor]  # (f, t) ↦ ∂f/∂t


def solve(equation: Equation, f0: Tensor, schedule: Schedule, interact: Interactions | None = None) -> Tensor:
    """Return the densities (populations, times, cells) that follow from f0 (populations, cells).

    `interact` may stand in for the operator's `interactions`, as their linearization does when Jacobians are computed.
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


class DistanceOperator(NamedTuple):
    """The paper's right-hand side, its gain term less its loss terms.

    Cells i and i + d each lose q = pair_rates[d]·f[i]·f[i + d], and the cells at their midpoint gain 2q.

    Attributes:
        pair_rates: (rows, reach), 2·θ(d·dx)·dx for cells d < reach apart. Entries 0 and 1 move no mass.
        compromise: (rows,), a μ that moves the two less far, which is not in the paper. None is halfway.
    """

    pair_rates: Tensor
    compromise: Tensor | None = None

    def interactions(self, cells: int) -> Interactions:
        matrix = rate_matrix(self.pair_rates, cells)
        gain = (
            _gain_halfway(self.pair_rates)
            if self.compromise is None
            else _gain_partway(matrix, self.compromise)
        )

        def change(f: Tensor) -> Tensor:
            loss = f * times_matrix(f, matrix)
            return gain(f) - loss

        return change

    def fastest_rate(self, dx: float) -> float:
        return largest(self.pair_rates[:, 2:]) / dx

    def footprint(self, cells: int) -> tuple[int, int]:
        # Each of four stages works on three windows of half the reach, or if partway on all pairs thrice.
        return (6 * self.pair_rates.shape[1], 32) if self.compromise is None else (12 * cells, 12 * cells)


def right_hand_side(equation: Equation, cells: int, interact: Interactions | None = None) -> RightHandSide:
    """Return ∂f/∂t as a function of f (..., populations, cells) and t: the operator's, plus any extra terms."""
    interact = interact or equation.operator.interactions(cells)

    def rhs(f: Tensor, time: float | Tensor) -> Tensor:
        change = interact(f)
        if equation.bands is not None and equation.source is not None:  # The built-in terms add A·f + b.
            change = change + _times_bands(equation.bands, f) + equation.source
        return change if equation.own is None else change + equation.own(f, time)

    return rhs


def _times_bands(bands: Tensor, f: Tensor) -> Tensor:
    """Return A·f for the tridiagonal matrix A that has these three bands."""
    return (pad(f, (1, 1)).unfold(-1, 3, 1) * bands.mT).sum(-1)


def rate_matrix(pair_rates: Tensor, cells: int) -> Tensor:
    """Return the matrices (rows, cells, cells) of pair_rates[|i − j|].

    They are zero for |i − j| < 2, since two people in the same or neighbouring cells leave f as it was.
    """
    return toeplitz(pad(pair_rates[:, 2:], (2, cells - pair_rates.shape[1])))


def _gain_halfway(pair_rates: Tensor) -> Interactions:
    """Return the gain term. A pair at an even distance gives 2q to one cell, and at an odd one q to each of two."""
    half, rates = (pair_rates.shape[1] + 1) // 2, pad(pair_rates[:, 2:], (2, 1))
    even, odd = 2 * rates[:, 0 : 2 * half : 2], rates[:, 1 : 2 * half : 2]

    def gain(f: Tensor) -> Tensor:
        windows = pad(f, (half - 1, half)).unfold(-1, 2 * half, 1)
        left = windows[..., :half].flip(-1)  # left[k, m] = f[k − m]
        between = times_vector(left * windows[..., half:], odd)  # Σ f[k − m]·f[k + 1 + m]·odd[m]
        within = times_vector(left * windows[..., half - 1 : -1], even)  # Σ f[k − m]·f[k + m]·even[m]
        # Cell k gains from the midpoints k, k + ½ and k − ½.
        return within + between + pad(between[..., :-1], (1, 0))

    return with_custom_backward(gain, pair_rates)  # It has the same gradient, in far less memory.


def _gain_partway(matrix: Tensor, compromise: Tensor) -> Interactions:
    """Return the gain term for any μ: each of a pair arrives where `landing` puts them."""
    cell = torch.arange(matrix.shape[-1], device=matrix.device)
    return arrivals(matrix, *landing(cell[:, None], cell, compromise[:, None, None]))
