"""The solver in plain torch: the readable reference, and the path for CUDA and higher derivatives."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from .equation import Equation, Schedule

GRAPH_BYTES = 2**29  # a run whose autograd graph would be larger is checkpointed


def right_hand_side(equation: Equation, cells: int) -> Callable[[Tensor], Tensor]:
    """df/dt as a function of f (..., populations, cells).

    Cells i and i + d each lose q = pair_rates[d]·f_i·f_(i+d); cells i + ⌊d/2⌋ and i + ⌈d/2⌉ each gain q.
    """
    half = (len(equation.pair_rates) + 1) // 2
    rates = pad(equation.pair_rates[2:], (2, cells + 1 - len(equation.pair_rates)))
    even, odd = 2 * rates[0 : 2 * half : 2], rates[1 : 2 * half : 2]
    partners = torch.cat([rates[1:cells].flip(0), rates[:cells]]).unfold(0, cells, 1).flip(0)

    def slope(f: Tensor) -> Tensor:
        windows = pad(f, (half - 1, half)).unfold(-1, 2 * half, 1)
        left = windows[..., :half].flip(-1)  # left[k, m] = f[k − m]
        between = (left * windows[..., half:]) @ odd  # pairs that meet between cells k and k + 1
        gain = (left * windows[..., half - 1 : -1]) @ even + between + pad(between[..., :-1], (1, 0))
        change = gain - f * (f @ partners)
        if equation.bands is None or equation.source is None:
            return change
        return change + (pad(f, (1, 1)).unfold(-1, 3, 1) * equation.bands.T).sum(-1) + equation.source

    return slope


def rk4(slope: Callable[[Tensor], Tensor], f: Tensor, step: float | Tensor) -> Tensor:
    """One classical Runge–Kutta step."""
    k1 = slope(f)
    k2 = slope(f + step / 2 * k1)
    k3 = slope(f + step / 2 * k2)
    k4 = slope(f + step * k3)
    return f + step / 6 * (k1 + 2 * (k2 + k3) + k4)


def solve(equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
    """The densities (populations, times, cells)."""
    populations, cells = f0.shape
    slope = right_hand_side(equation, cells)
    wanted, position = np.unique(schedule.whole, return_inverse=True)
    keep, last = set(wanted.tolist()), int(wanted[-1])
    off_step = bool(schedule.rest.any())

    # A step keeps three windows of half the reach for each of its four stages.
    chunk = max(1, GRAPH_BYTES // (6 * f0.numel() * len(equation.pair_rates) * f0.element_size()))
    long_run = last + off_step * schedule.rest.shape[1] > chunk
    recompute = long_run and torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active()
    run: Callable = (
        partial(checkpoint, use_reentrant=False, preserve_rng_state=False) if recompute else operator.call
    )

    def advance(f: Tensor, first: int) -> tuple[Tensor, list[Tensor]]:
        kept = []
        for count in range(first + 1, min(first + chunk, last) + 1):
            f = rk4(slope, f, schedule.step)
            kept += [f] if count in keep else []
        return f, kept

    f, states = f0, [f0] if 0 in keep else []
    for first in range(0, last, chunk):
        f, kept = run(advance, f, first)
        states += kept
    index = torch.from_numpy(position.reshape(schedule.whole.shape).T).to(f0.device)
    outputs = torch.stack(states)[index, torch.arange(populations, device=f0.device)]
    if off_step or last == 0:  # a side step of length 0 still ties the output to the kernel's graph
        rest = torch.from_numpy(schedule.rest.T[..., None]).to(f0.device, f0.dtype)
        outputs = torch.cat([run(rk4, slope, *part) for part in zip(outputs.split(chunk), rest.split(chunk))])
    return outputs.transpose(0, 1).contiguous()


def sensitivities(
    equation: Equation, f0: Tensor, schedule: Schedule, tangent: Equation, f0_tangent: Tensor
) -> tuple[Tensor, Tensor]:
    """The densities, and their derivatives (populations, times, directions, cells).

    `tangent` and `f0_tangent` hold one direction for each entry of their first axis.
    """
    primals = (f0, *(part for part in equation if part is not None))
    tangents = (f0_tangent, *(part for part in tangent if part is not None))

    def push(*direction: Tensor) -> tuple[Tensor, Tensor]:
        return torch.func.jvp(  # type: ignore[return-value]
            lambda f, *parts: solve(Equation(*parts), f, schedule),
            tuple(primal.contiguous() for primal in primals),
            direction,
        )

    return torch.func.vmap(push, out_dims=(None, 2))(*tangents)  # type: ignore[arg-type]
