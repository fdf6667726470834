"""The step rules of `AdaptiveProjectedGradient` that are not in the paper."""

from typing import Any

import torch
from torch import Tensor


def unconstrained_step(
    theta: Tensor, r: Tensor, alpha: float, alpha_min: float, alpha_max: float
) -> tuple[Tensor, float]:
    """Take a step of Algorithm 1 with no constraint. Nothing then halves α, so it stops doubling at α_max."""
    return theta - max(alpha, alpha / float(r.norm())) * r, min(2 * alpha, alpha_max)


def spectral_step(
    theta: Tensor, gradient: Tensor, bounded: Tensor, group: dict[str, Any], state: dict[Tensor, Any]
) -> Tensor:
    """Return the next Θ of spectral projected gradient descent before its projection, and update `state`.

    The step size alternates between the two Barzilai–Borwein sizes on the free entries, by the ABBmin rule.
    At an optimum, the changes s of Θ and y of the gradient are rounding errors, and their ratio may be anything.
    So they must pass the curvature condition of quasi-Newton methods, s·y > √ε s·Bs, where B is 1 / the last size.
    """
    key = group["params"][0]
    before = state[key]
    free = (theta > 0) | (gradient < 0) | ~bounded
    norm = float(gradient[free].norm())
    if norm == 0:
        return theta
    first_lr = before.get("first_lr", group.get("initial_lr", group["lr"]))
    short_sizes = before.get("short_sizes", [])
    size = before.get("size", min(short_sizes, default=first_lr / norm))  # An older state has no size.
    if before and before["theta"].shape == theta.shape:
        s, y = (theta - before["theta"])[free], (gradient - before["gradient"])[free]
        curvature = float(s @ y)
        if curvature * size > torch.finfo(theta.dtype).eps ** 0.5 * float(s @ s) and y @ y > 0:
            long, short = float(s @ s) / curvature, curvature / float(y @ y)
            short_sizes = [*short_sizes[-4:], short]
            # The two agree only when the gradient is near an eigenvector, and then a long step pays.
            size = long if short > 0.95 * long else min(short_sizes)
        else:  # There is no curvature to go by, so forget the earlier ones and go further than last time.
            size, short_sizes = 2 * size, []
    size = min(size, group["lr_max"] / norm)
    # The dict is new each time, so that a state_dict taken earlier does not change with it.
    state[key] = {"theta": theta, "gradient": gradient, "first_lr": first_lr}
    state[key] |= {"size": size, "short_sizes": short_sizes}
    return theta - group["lr"] / first_lr * size * gradient
