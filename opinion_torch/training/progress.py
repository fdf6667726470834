"""What a fit tells its callbacks after each step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer

from ..kernels.base import Kernel


@dataclass(frozen=True)
class Progress:
    """One step of a fit.

    Attributes:
        step: counts from 0, through all starts.
        stage: "start 1", "start 2" and so on, then "refining" or "weighing 1", "weighing 2"...
        loss: what the stage minimises. While weighing it is in units of sampling noise, about 0.5 at best.
        step_size: the length of the change in the parameters.
        gradient_norm: the length of the gradient before the step.
        kernel: the kernel after the step. The next step overwrites it, so copy it to keep it.
        settings: the choices that shape the fit.
    """

    step: int
    stage: str
    loss: float
    step_size: float
    gradient_norm: float
    kernel: Kernel
    settings: Mapping[str, Any]


def optimizer_settings(optimizer: Optimizer) -> dict[str, Any]:
    """Return the optimizer's name, and the learning rate of its first group before any scheduler changed it."""
    group = optimizer.param_groups[0]
    lr = group.get("initial_lr", group.get("lr"))
    return {"optimizer": type(optimizer).__name__} | ({} if lr is None else {"lr": float(lr)})
