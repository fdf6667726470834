"""Algorithm 1 of Chu, Li and Porter: projected gradient descent with an adaptive step size."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._support.messages import InputError
from .misuse import warn_of_negative, warn_of_scheduler
from .variants import spectral_step, unconstrained_step
from .vectors import assign, flatten, is_signed


def algorithm_1(
    theta: Tensor, r: Tensor, alpha: float, alpha_min: float, alpha_max: float
) -> tuple[Tensor, float]:
    """Take one iteration from Θ, where the loss has the gradient r ≠ 0, and return the next Θ and α.

    These are its lines 7 to 16. A training loop is line 1, and the solver and `loss.backward()` replace lines 2 to 6.
    """
    alpha_n = max(alpha, alpha / float(r.norm()))  # line 7
    trial = theta - alpha_n * r
    if trial.min() >= 0:  # line 8
        return trial, 2 * alpha

    # The step broke the constraint, so halve α and try again without the entries that went negative.
    alpha = max(alpha / 2, alpha_min)  # line 11
    r, theta_next = r.masked_fill(trial < 0, 0), trial.clamp(min=0)  # line 12
    norm = float(r.norm())  # Line 12 may have left r = 0.
    alpha_star = min(alpha_max, max(alpha, alpha / norm if norm else math.inf))  # line 13
    trial = theta - alpha_star * r  # line 14
    if trial.min() >= 0:  # line 15
        theta_next = trial
    return theta_next, alpha


class AdaptiveProjectedGradient(Optimizer):
    """The paper's Algorithm 1, which keeps Θ ≥ 0. Each parameter group is one vector Θ.

    Args:
        lr: α. The optimizer itself halves and doubles `group["lr"]`, and warns if a scheduler is attached.
        lr_min, lr_max: α_min and α_max. As in the paper, they act only after a step that broke the constraint.
        spectral: use Barzilai–Borwein step sizes in place of the paper's. The first step has length `lr`,
            none is longer than `lr_max`, and a scheduler scales each by as much as it has changed `lr`.
        nonnegative: False for a group without bounds, such as a network's weights. With no bound to halve it,
            α then stops doubling at `lr_max`. The parameters of a signed kernel never have a bound.

    Returns:
        `step` returns what its closure does, or None without one.

    Examples:
        >>> import opinion_torch as ot
        >>> kernel = ot.PiecewiseConstantKernel([0, 1], [0.005])
        >>> optimizer = ot.AdaptiveProjectedGradient(kernel.parameters(), lr=0.002)
        >>> kernel.values.sum().backward()
        >>> optimizer.step()
        >>> round(kernel.values.item(), 6), optimizer.param_groups[0]["lr"]
        (0.003, 0.004)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.01,
        lr_min: float = 0.003,
        lr_max: float = 0.05,
        *,
        spectral: bool = False,
        nonnegative: bool = True,
    ) -> None:
        if not (0 < lr < math.inf and 0 < lr_min <= lr_max < math.inf):
            raise InputError(
                f"lr must be positive and 0 < lr_min <= lr_max, not {lr}, {lr_min} and {lr_max}."
            )
        rates = {"lr": float(lr), "lr_min": float(lr_min), "lr_max": float(lr_max)}
        super().__init__(params, {**rates, "spectral": spectral, "nonnegative": nonnegative})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step from the gradients in `.grad`. A zero gradient changes nothing."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            params = [p for p in group["params"] if p.grad is not None]
            theta, gradient = flatten(params), flatten(p.grad for p in params)
            if not gradient.isfinite().all():
                raise FloatingPointError(
                    "The gradient holds NaN or infinity, so no step was taken. Check the loss."
                )
            if gradient.norm() == 0:
                continue
            bounded = (
                flatten(torch.full_like(p, group["nonnegative"] and not is_signed(p)) for p in params) > 0
            )
            warn_of_negative(theta[bounded])
            if group["spectral"]:
                theta = spectral_step(theta, gradient, bounded, group, self.state)
            else:
                warn_of_scheduler(group)
                rule = algorithm_1 if bounded.all() else unconstrained_step
                theta, group["lr"] = rule(theta, gradient, group["lr"], group["lr_min"], group["lr_max"])
            assign(params, theta.where(~bounded, theta.clamp(min=0)))
        return loss
