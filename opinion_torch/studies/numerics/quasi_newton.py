"""Levenberg–Marquardt on a curvature that BFGS keeps up to date, for losses whose Jacobian is costly."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ...optim.gauss_newton import GaussNewton
from ...optim.vectors import flatten

POWELL = 0.2  # the least part of its curvature along a step that an update may leave


class QuasiNewton(GaussNewton):
    """An optimizer that calls `jacobian` only at first and when it stops. The closure must allow `backward`."""

    # The last trial that lowered the loss: its values, the residuals' length, and the gradient of that.
    _accepted: tuple[Tensor, Tensor, Tensor] | None = None

    def step(self, closure: Callable[[], Tensor], jacobian: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        settings = self.param_groups[0]
        pairs = [(p, group["scale"]) for group in self.param_groups for p in group["params"]]
        params, scale = [p for p, _ in pairs], np.concatenate([np.full(p.numel(), size) for p, size in pairs])

        @torch.enable_grad()
        def measure(to_beat: Tensor | None) -> Tensor:
            norm = closure().norm()
            if to_beat is None or norm < to_beat:
                norm_gradient = torch.autograd.grad(norm, params, materialize_grads=True)
                self._accepted = flatten(params), norm.detach(), flatten(norm_gradient)
            return norm.detach()

        if self._accepted is None or not self._accepted[0].equal(flatten(params)):
            measure(None)
        values, norm, norm_gradient = cast(tuple[Tensor, Tensor, Tensor], self._accepted)
        point, scaled_gradient = values.cpu().numpy() / scale, norm_gradient.cpu().numpy() * scale
        gradient, before = norm.item() * scaled_gradient, settings.get("memory")
        if before is None:
            with torch.no_grad():
                root = jacobian().cpu().numpy() * scale
            curvature = root.T @ root
        else:
            curvature = _bfgs_update(np.array(before[2]), point - before[0], gradient - before[1])
        settings["memory"] = [point.tolist(), gradient.tolist(), curvature.tolist()]

        # One residual as long as all of them has their loss and gradient; rows of zeros carry the curvature.
        sizes, axes = np.linalg.eigh(curvature)
        root = np.sqrt(sizes.clip(min=0))[:, None] * axes.T
        rows = torch.from_numpy(np.vstack([scaled_gradient, root]) / scale)
        known = [norm]

        def residuals() -> Tensor:
            return torch.nn.functional.pad((known.pop() if known else measure(norm))[None], (0, len(point)))

        loss = super().step(residuals, lambda: rows)
        # An updated curvature can be far too large along a flat valley, and then promises nothing although much is
        # left. So the search ends only once a fresh one has gained next to nothing too.
        gain = settings.get("restarted_at", math.inf) - loss.item()
        early = settings["status"] == "converged" and gain > 10 * settings["tolerance"] * loss.item()
        if before is not None and (early or settings["status"] == "stalled"):
            settings |= {"memory": None, "status": "running", "damping": self.defaults["damping"]}
            settings["restarted_at"] = loss.item()
        return loss


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS update with Powell's damping, which keeps it positive definite where the loss is concave."""
    expected = curvature @ step
    along_step = step @ expected
    if not along_step > 0:
        return curvature
    if step @ change < POWELL * along_step:
        change = expected + (1 - POWELL) * along_step / (along_step - step @ change) * (change - expected)
    return curvature - np.outer(expected, expected) / along_step + np.outer(change, change) / (step @ change)
