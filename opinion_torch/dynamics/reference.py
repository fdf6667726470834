"""The solver in plain torch: the readable reference, and the path for CUDA and higher derivatives."""

import operator
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from .._tensors import in_transform
from .compromise import landing
from .equation import Equation, Schedule
from .lean import with_lean_backward

GRAPH_BYTES = 2**29  # a run whose autograd graph would be larger is checkpointed

Collisions = Callable[[Tensor], Tensor]
Slope = Callable[[Tensor, float | Tensor], Tensor]


def right_hand_side(equation: Equation, cells: int, collide: Collisions | None = None) -> Slope:
    """df/dt as a function of f (..., populations, cells) and t."""
    collide = collide or collisions(equation, cells)

    def slope(f: Tensor, time: float | Tensor) -> Tensor:
        change = collide(f)
        if equation.bands is not None and equation.source is not None:
            change = change + (pad(f, (1, 1)).unfold(-1, 3, 1) * equation.bands.T).sum(-1) + equation.source
        return change if equation.own is None else change + equation.own(f, time)

    return slope


def collisions(equation: Equation, cells: int) -> Collisions:
    """The paper's right-hand side: cells i and i + d each lose q = pair_rates[d]·f_i·f_(i+d), and others gain it."""
    rates, compromise = equation.pair_rates, equation.compromise
    partners = partner_rates(rates, cells)
    gain = _gain_halfway(rates) if compromise is None else _gain_partway(partners, compromise)
    return lambda f: gain(f) - f * (f @ partners)


def partner_rates(pair_rates: Tensor, cells: int) -> Tensor:
    """(cells, cells), the rate of each pair."""
    rates = pad(pair_rates[2:], (2, cells - len(pair_rates)))
    return torch.cat([rates[1:].flip(0), rates]).unfold(0, cells, 1).flip(0)


def _gain_halfway(pair_rates: Tensor) -> Collisions:
    """Cells i + ⌊d/2⌋ and i + ⌈d/2⌉ each gain q."""
    half, rates = (len(pair_rates) + 1) // 2, pad(pair_rates[2:], (2, 1))
    even, odd = 2 * rates[0 : 2 * half : 2], rates[1 : 2 * half : 2]

    def gain(f: Tensor) -> Tensor:
        windows = pad(f, (half - 1, half)).unfold(-1, 2 * half, 1)
        left = windows[..., :half].flip(-1)  # left[k, m] = f[k − m]
        between = (left * windows[..., half:]) @ odd  # pairs that meet between cells k and k + 1
        return (left * windows[..., half - 1 : -1]) @ even + between + pad(between[..., :-1], (1, 0))

    return with_lean_backward(gain, pair_rates)


def _gain_partway(partners: Tensor, compromise: Tensor) -> Collisions:
    """Each of the two brings q to the cells in which `landing` puts them."""
    index = torch.arange(len(partners), device=partners.device)
    near, far, chance = landing(index[:, None], index, compromise)
    arrivals = [(cell.flatten(), (partners * p).flatten()) for cell, p in ((near, 1 - chance), (far, chance))]

    def gain(f: Tensor) -> Tensor:
        pairs, total = (f[..., :, None] * f[..., None, :]).flatten(-2), torch.zeros_like(f)
        for cell, rate in arrivals:
            total = total.scatter_add(-1, cell.expand_as(pairs), rate * pairs)
        return total

    return gain


def rk4(slope: Slope, f: Tensor, time: float | Tensor, step: float | Tensor) -> Tensor:
    """One classical Runge–Kutta step."""
    k1 = slope(f, time)
    k2 = slope(f + step / 2 * k1, time + step / 2)
    k3 = slope(f + step / 2 * k2, time + step / 2)
    k4 = slope(f + step * k3, time + step)
    return f + step / 6 * (k1 + 2 * (k2 + k3) + k4)


def solve(equation: Equation, f0: Tensor, schedule: Schedule, collide: Collisions | None = None) -> Tensor:
    """The densities (populations, times, cells). `collide` may stand in for `collisions`."""
    populations, cells = f0.shape
    slope = right_hand_side(equation, cells, collide)
    keep, last = set(schedule.whole.ravel().tolist()), int(schedule.whole.max())
    off_step = bool(schedule.rest.any()) or schedule.lag is not None

    # A step's four stages each work on three windows of half the reach, or if partway on all pairs thrice. Meeting
    # halfway keeps only a few densities of that for the backward pass, but a user's term may keep as much.
    per_cell = 6 * len(equation.pair_rates) if equation.compromise is None else 12 * cells
    saved = 32 if equation.compromise is None and equation.own is None else per_cell
    chunk, together = (
        max(1, GRAPH_BYTES // (size * f0.numel() * f0.element_size())) for size in (saved, per_cell)
    )
    long_run = last + off_step * schedule.rest.shape[1] > chunk
    recompute = long_run and torch.is_grad_enabled() and not in_transform()
    run: Callable = (
        partial(checkpoint, use_reentrant=False, preserve_rng_state=False) if recompute else operator.call
    )

    def advance(f: Tensor, first: int) -> tuple[Tensor, list[Tensor]]:
        kept = []
        for count in range(first + 1, min(first + chunk, last) + 1):
            f = rk4(slope, f, (count - 1) * schedule.step, schedule.step)
            kept += [f] if count in keep else []
        return f, kept

    f, states = f0, [f0] if 0 in keep else []
    for first in range(0, last, chunk):
        f, kept = run(advance, f, first)
        states += kept
    table = schedule.as_table().to(f0.device) if schedule.table is None else schedule.table
    # Not by indexing, whose backward pass cannot take a batch of tangents.
    outputs = torch.stack(states).gather(0, table[0, ..., None].long().expand(-1, populations, cells))
    if off_step or last == 0:  # a side step of length 0 still ties the output to the kernel's graph
        begin, rest = table[1:, ..., None].to(f0.dtype)
        rest = rest if schedule.lag is None else rest + schedule.lag.T[..., None]
        parts = zip(outputs.split(together), begin.split(together), rest.split(together))
        outputs = torch.cat([run(rk4, slope, *part) for part in parts])
    return outputs.transpose(0, 1).contiguous()
