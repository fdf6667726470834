"""The compromise says how far two people who meet move toward each other, and so in which cells they land."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._support.batches import for_each_row
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, check_finite, extremes, peek

HALFWAY = 0.5
# At 0 nobody moves and the kernel has no gradient, so a projection stops short of it.
COMPROMISE_BOUNDS = (1e-3, 1.0)


def landing(own: Tensor, other: Tensor, compromise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Find where someone in the cell `own` lands on meeting someone in the cell `other`. The arguments broadcast.

    Both are anywhere in their cells, so x + μ(y − x) has a trapezoidal density that is one cell wide. Its
    mass in each cell has a continuous derivative in μ, whereas splitting the centre's landing point between
    two cells would have a kink wherever μ × distance is whole. At μ = 1 the derivative is that from below.

    Returns:
        (near, far, chance): the person lands in `far` with that chance, and otherwise in `near`. Both
        cells lie from `own` to `other`, and `far` is one step further on.
    """
    direction, travel = (other - own).sign(), compromise * (other - own).abs()
    whole = travel.detach().ceil() - 1
    near = own + direction * whole.long()
    ramp = torch.where(compromise <= HALFWAY, compromise, 1 - compromise)
    return near, near + direction, spill(travel - whole, ramp)


def spill(rest: Tensor, ramp: Tensor) -> Tensor:
    """Return the mass that enters the next cell, of a trapezoid one cell wide that is shifted by 0 < `rest` ≤ 1.

    `ramp` is the width of each of its sloping sides, from 0 to ½.
    """
    corner = torch.where(ramp > 0, 2 * ramp * (1 - ramp), 1.0)  # Without ramps, the corners are never used.
    chance = torch.where(rest <= 1 - ramp, 0.5 + (rest - 0.5) / (1 - ramp), 1 - (1 - rest).square() / corner)
    return torch.where(rest <= ramp, rest.square() / corner, chance)


def arrivals(rates: Tensor, near: Tensor, far: Tensor, chance: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the gain term as a function of f, from the rate and the `landing` (rows, cells, cells) of each pair."""
    ways = [
        (cell.flatten(1), (rates * share).flatten(1)) for cell, share in ((near, 1 - chance), (far, chance))
    ]

    def gain(f: Tensor) -> Tensor:
        pairs, total = (f[..., :, None] * f[..., None, :]).flatten(-2), torch.zeros_like(f)
        for cell, rate in ways:
            total = total.scatter_add(-1, cell.expand_as(pairs), rate * pairs)
        return total

    return gain


def compromise_at(function: Callable, x: Tensor, y: Tensor) -> Tensor:
    """Return μ(x, y) for opinions that broadcast, with any batch in front, once it has passed the checks."""
    own = next(function.parameters(), x) if isinstance(function, nn.Module) else x
    points = torch.broadcast_tensors(x.to(own.dtype), y.to(own.dtype))
    values, shape = as_tensor(function(*points), "compromise", x), points[0].shape
    if values.ndim and shape not in (values.shape, values.shape[1:]):
        raise InputError(
            f"compromise(x, y) must return a tensor of the shape of x, {tuple(shape)}, or a batch of them along a "
            f"first axis, not {tuple(values.shape)}."
        )
    check_finite(values, "compromise(x, y)")
    return values if values.ndim else values.expand(shape)


def as_compromise(value: ArrayLike, like: Tensor | None = None, batch: bool = False) -> Tensor:
    """Check that `value` is one number μ with 0 < μ ≤ 1, or if allowed a `batch` of them, and make it a tensor."""
    if callable(value):
        raise InputError(
            "Only ForwardSolver and simulate_agents take a compromise that is a function. Learn it in a training "
            "loop, with share_loss and an optimizer."
        )
    compromise = as_tensor(value, "compromise", like)
    if compromise.numel() != 1 and not (batch and compromise.ndim == 1 and len(compromise)):
        allowed = "one number, a batch of numbers or a function" if batch else "one number here, not a batch"
        raise InputError(f"compromise must be {allowed}, but has shape {tuple(compromise.shape)}.")
    lowest, highest = extremes(compromise)
    if not (peek(compromise) is None or 0 < lowest <= highest <= 1):
        cure = "For repulsion, give ForwardSolver a function of x and y."
        if isinstance(value, Tensor):
            cure = "If an optimizer moved it there, call solver.project_() after each step."
        raise InputError(
            "compromise is the fraction of the gap that each person moves, so it must be above 0 and at most 1, "
            f"not {highest if lowest > 0 else lowest:g}. {cure}"
        )
    return for_each_row(compromise, 0)
