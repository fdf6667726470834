"""Algorithm 1 of Chu, Li and Porter, and a variant with spectral step sizes."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._messages import InputError
from .vectors import assign, flatten


class AdaptiveProjectedGradient(Optimizer):
    """Gradient descent that keeps parameters nonnegative. Each parameter group is one vector Θ.

    Args:
        lr: α. Algorithm 1 halves and doubles it, in `group["lr"]`, so it warns of a scheduler.
        lr_min, lr_max: α_min and α_max.
        spectral: replace the step rule with the two Barzilai–Borwein sizes on the free entries, alternating
            by the ABBmin rule. The first step has length `lr`, and none is longer than `lr_max`.
            A scheduler scales each step by as much as it has changed `lr`.
        nonnegative: False for a group without bounds, such as a network's weights. With no bound to halve it,
            α then stops doubling at `lr_max`.

    Returns:
        `step` returns what its closure does, or None without one.

    Example:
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
        """Take one step from the gradients. A zero gradient changes nothing."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            params = [p for p in group["params"] if p.grad is not None]
            if not params:
                continue
            theta, gradient = flatten(params), flatten(p.grad for p in params)
            if not gradient.isfinite().all():
                raise FloatingPointError(
                    "The gradient holds NaN or infinity, so no step was taken. Check the loss."
                )
            if gradient.norm() > 0:
                rule = self._spectral if group["spectral"] else self._as_printed
                assign(params, rule(group, theta, gradient))
        return loss

    @staticmethod
    def _as_printed(group: dict[str, Any], theta: Tensor, r: Tensor) -> Tensor:
        if "initial_lr" in group:  # every scheduler that follows a plan leaves this behind
            warnings.warn(
                "Algorithm 1 halves and doubles lr itself, which undoes a scheduler that works from the last lr, "
                "such as StepLR. Leave the scheduler out, or pass spectral=True.",
                stacklevel=1,
            )
        alpha = group["lr"]
        trial = theta - max(alpha, alpha / float(r.norm())) * r
        if not group["nonnegative"]:
            group["lr"] = min(2 * alpha, group["lr_max"])
            return trial
        if trial.min() >= 0:
            group["lr"] = 2 * alpha
            return trial
        alpha = group["lr"] = max(alpha / 2, group["lr_min"])
        r = r.masked_fill(trial < 0, 0)
        norm = float(r.norm())
        second = theta - min(group["lr_max"], max(alpha, alpha / norm if norm else math.inf)) * r
        return second if second.min() >= 0 else trial.clamp(min=0)

    def _spectral(self, group: dict[str, Any], theta: Tensor, gradient: Tensor) -> Tensor:
        key = group["params"][0]
        before = self.state[key]
        free = (theta > 0) | (gradient < 0) | (not group["nonnegative"])
        norm = float(gradient[free].norm())
        if norm == 0:
            return theta
        first_lr = before.get("first_lr", group.get("initial_lr", group["lr"]))
        size, short_sizes = first_lr / norm, before.get("short_sizes", [])
        if before and before["theta"].shape == theta.shape:
            s, y = (theta - before["theta"])[free], (gradient - before["gradient"])[free]
            curvature = float(s @ y)
            if curvature > 0 and y @ y > 0:
                long, short = float(s @ s) / curvature, curvature / float(y @ y)
                short_sizes = [*short_sizes[-4:], short]
                # The two agree only when the gradient is near an eigenvector, and then a long step pays.
                size = long if short > 0.95 * long else min(short_sizes)
            elif s.any():  # no upward bend to go by, so go further than last time
                size = 2 * float(s.norm()) / norm
        # A new dict each time, so that a state_dict taken earlier does not change with it.
        self.state[key] = {
            "theta": theta,
            "gradient": gradient,
            "short_sizes": short_sizes,
            "first_lr": first_lr,
        }
        moved = theta - group["lr"] / first_lr * min(size, group["lr_max"] / norm) * gradient
        return moved.clamp(min=0) if group["nonnegative"] else moved
