"""What `fit` tells its callbacks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...kernels.base import Kernel
from ..model import Model
from .descent import Step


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


Callback = Callable[[Progress], object]


class Monitor:
    """Passes steps on to the callbacks, and remembers the best in case the fit is interrupted."""

    def __init__(self, template: Model, callbacks: Sequence[Callback], settings: Mapping[str, Any]) -> None:
        self.model, self.callbacks, self.settings = template.copy(), callbacks, settings
        self.losses: list[float] = []
        self.best: list[float] | None = None
        self.lowest, self.stage = math.inf, ""

    def __call__(self, stage: str, step: Step) -> None:
        self.losses.append(step["loss"])
        if step["vector"] is None:
            return
        if stage != self.stage and stage.startswith("weighing"):  # new weights, so a new measure of best
            self.lowest = math.inf
        if step["loss"] < self.lowest:
            self.lowest, self.best = step["loss"], step["vector"]
        self.stage = stage
        self.model.set_vector(step["vector"])
        numbers = (step["loss"], step["step_size"], step["gradient_norm"])
        for callback in self.callbacks:
            callback(Progress(len(self.losses) - 1, stage, *numbers, self.model.solver.kernel, self.settings))
