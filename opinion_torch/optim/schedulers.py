"""Algorithm 1 sets its own step size, so it cannot share `lr` with one of torch's schedulers."""

import warnings
from typing import Any


def warn_of_scheduler(group: dict[str, Any]) -> None:
    """Warn if a scheduler is attached to this parameter group."""
    if "initial_lr" in group:  # Every scheduler that follows a plan leaves this behind.
        warnings.warn(
            "Algorithm 1 halves and doubles lr itself, which undoes a scheduler that works from the last lr, "
            "such as StepLR. Leave the scheduler out, or pass spectral=True.",
            stacklevel=1,
        )
