"""How `fit` calls its callbacks, and what an analysis logs of its stages."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from ....training.progress import Progress
from ..model import Model
from .descent import Step

LOG = logging.getLogger("opinion_torch")
STAGES = FITTING, INTERVALS, GRID, VALIDATION, RIVALS, REPORTING = (
    "fitting",
    "intervals",
    "a finer grid",
    "held-out error",
    "rival models",
    "the report",
)
Item = TypeVar("Item")


def announce(stage: str, done: int = 0, total: int = 0) -> None:
    """Log one of `STAGES`, with how many of its `total` parts are done. The record's `progress` has all three."""
    count = f": {done} of {total} done" if total else ""
    LOG.info("%s%s", stage, count, extra={"progress": (stage, done, total)})


def counted(stage: str, parts: Iterable[Item], total: int) -> Iterator[Item]:
    """The parts, each announced as done once it has been worked out."""
    announce(stage, 0, total)
    for done, part in enumerate(parts, 1):
        announce(stage, done, total)
        yield part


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
