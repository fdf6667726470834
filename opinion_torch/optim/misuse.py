"""Warnings for two uses of Algorithm 1 that would otherwise go wrong in silence."""

import warnings
from typing import Any

from torch import Tensor


def warn_of_scheduler(group: dict[str, Any]) -> None:
    """Warn if a scheduler is attached to this parameter group, since Algorithm 1 sets its own step size."""
    if "initial_lr" in group:  # Every scheduler that follows a plan leaves this behind.
        warnings.warn(
            "Algorithm 1 halves and doubles lr itself, which undoes a scheduler that works from the last lr, "
            "such as StepLR. Leave the scheduler out, or pass spectral=True.",
            stacklevel=1,
        )


def warn_of_negative(theta: Tensor) -> None:
    """Warn if parameters that are to stay nonnegative are negative already, as a network's weights are."""
    if (theta < 0).any():
        warnings.warn(
            "Some parameters are negative, and Algorithm 1 will set them to zero. For a network's weights, pass "
            "nonnegative=False, or use torch.optim.Adam.",
            stacklevel=1,
        )
