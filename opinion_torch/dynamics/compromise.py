"""The compromise says how far two people who meet move toward each other, and so in which cells they land."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, extremes, peek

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
    rest = travel - whole
    ramp = torch.where(compromise <= HALFWAY, compromise, 1 - compromise)
    corner = torch.where(ramp > 0, 2 * ramp * (1 - ramp), 1.0)  # at μ = 1 the trapezoid has no ramps
    chance = torch.where(rest <= 1 - ramp, 0.5 + (rest - 0.5) / (1 - ramp), 1 - (1 - rest).square() / corner)
    near = own + direction * whole.long()
    return near, near + direction, torch.where(rest <= ramp, rest.square() / corner, chance)


def as_compromise(value: ArrayLike, like: Tensor | None = None) -> Tensor:
    """Check that `value` is one number μ with 0 < μ ≤ 1, and convert it as `as_tensor` does."""
    compromise = as_tensor(value, "compromise", like)
    if compromise.numel() != 1:
        raise InputError(f"compromise must be one number, but has shape {tuple(compromise.shape)}.")
    lowest, highest = extremes(compromise)
    if not (peek(compromise) is None or 0 < lowest <= highest <= 1):
        cure = " If an optimizer moved it there, call solver.project_() after each step."
        raise InputError(
            "compromise is the fraction of the gap that each person moves, so it must be above 0 and at most 1, "
            f"not {highest if lowest > 0 else lowest:g}.{cure if isinstance(value, Tensor) else ''}"
        )
    return compromise.reshape(())


def gain_partway(partners: Tensor, compromise: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the gain term for any μ as a function of f: each of a pair arrives where `landing` puts them."""
    index = torch.arange(len(partners), device=partners.device)
    near, far, chance = landing(index[:, None], index, compromise)
    arrivals = [(cell.flatten(), (partners * p).flatten()) for cell, p in ((near, 1 - chance), (far, chance))]

    def gain(f: Tensor) -> Tensor:
        pairs, total = (f[..., :, None] * f[..., None, :]).flatten(-2), torch.zeros_like(f)
        for cell, rate in arrivals:
            total = total.scatter_add(-1, cell.expand_as(pairs), rate * pairs)
        return total

    return gain
