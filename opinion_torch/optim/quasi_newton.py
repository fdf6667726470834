"""Levenberg–Marquardt steps on a curvature that BFGS keeps up to date, for losses whose Jacobian is dear."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .gauss_newton import GaussNewton
from .vectors import flatten

POWELL = 0.2  # the least part of its curvature along a step that an update may leave


class QuasiNewton(GaussNewton):
    """Asks `jacobian` for JᵀJ only at first, and again if it gets stuck. The closure must allow `backward`."""

    # The last trial that lowered the loss: its values, the residuals' length, and the gradient of that.
    _accepted: tuple[Tensor, Tensor, Tensor] | None = None

    def step(self, closure: Callable[[], Tensor], jacobian: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        settings = self.param_groups[0]
        pairs = [(p, group["scale"]) for group in self.param_groups for p in group["params"]]
        params, scale = [p for p, _ in pairs], np.concatenate([np.full(p.numel(), size) for p, size in pairs])

        @torch.enable_grad()
        def measure(to_beat: Tensor | None) -> Tensor:
            length = closure().norm()
            if to_beat is None or length < to_beat:
                slopes = torch.autograd.grad(length, params, allow_unused=True, materialize_grads=True)
                self._accepted = flatten(params), length.detach(), flatten(slopes)
            return length.detach()

        if self._accepted is None or not self._accepted[0].equal(flatten(params)):
            measure(None)
        values, length, slopes = cast(tuple[Tensor, Tensor, Tensor], self._accepted)
        point, slope = values.cpu().numpy() / scale, slopes.cpu().numpy() * scale
        gradient, before = length.item() * slope, settings.get("memory")
        if before is None:
            with torch.no_grad():
                root = jacobian().cpu().numpy() * scale
            curvature = root.T @ root
        else:
            curvature = _updated(np.array(before[2]), point - before[0], gradient - before[1])
        settings["memory"] = [point.tolist(), gradient.tolist(), curvature.tolist()]

        # One residual as long as all of them has their loss and gradient; rows of zeros carry the curvature.
        sizes, axes = np.linalg.eigh(curvature)
        rows = torch.from_numpy(np.vstack([slope, np.sqrt(sizes.clip(min=0))[:, None] * axes.T]) / scale)
        known = [length]

        def residuals() -> Tensor:
            return torch.nn.functional.pad((known.pop() if known else measure(length))[None], (0, len(point)))

        loss = super().step(residuals, lambda: rows)
        if settings["status"] == "stalled" and before is not None:
            settings["memory"], settings["status"], settings["damping"] = (
                None,
                "running",
                self.defaults["damping"],
            )
        return loss


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update with Powell's damping, which keeps it positive where the loss bends the wrong way."""
    expected = curvature @ step
    bend = step @ expected
    if not bend > 0:
        return curvature
    if step @ change < POWELL * bend:
        change = expected + (1 - POWELL) * bend / (bend - step @ change) * (change - expected)
    return curvature - np.outer(expected, expected) / bend + np.outer(change, change) / (step @ change)
