"""Losses, errors and the kernel in TensorBoard."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._support.devices import on_host
from .._support.files import new_run_folder
from .._support.messages import InputError
from ..kernels.base import Kernel
from ..kernels.compare import reach_of, relative_error
from ..kernels.piecewise import is_binned
from .axes import new_axes
from .plots import draw_kernel
from .progress import Progress

# TensorBoard sorts the groups by name, and opens the first two.
FIT, BINS = "1 fit", "2 kernel"
STAGES = "stages"  # the folder of the runs that give each stage of a fit its own colour
MOST_BINS, EVEN_BINS = 16, 6  # a kernel with more bins, or none, is shown in even ones
SMALLEST = 1e-32  # stands in for zero, which has no logarithm


class TensorBoardLogger:
    """A callback for `fit`, or a logger for a loop of your own. Use it in a `with` block, as `fit` does.

    The group "1 fit" has the logarithms of the loss and the error, and "2 kernel" has θ in each bin. In a fit, each
    start and each later stage is a run of its own in those groups. While a fit weighs by sampling noise its loss
    has another unit, and goes to "1 fit/weighed loss". The tag "loss" is the whole record, as in `result.losses`.

    Args:
        log_dir: by default a new folder in `runs/`.
        truth: the true kernel, if known. It adds `relative_error`, and is drawn beside the fitted one.
        max_distance: how far to draw and compare a kernel that has no end. In `fit` it is the width of the scale.
        figure_every: steps between drawings of the kernel. The last step is always drawn.
        purge_step: hide events from this step on that an earlier, interrupted run left in the folder.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike | None = None,
        truth: Kernel | None = None,
        *,
        max_distance: float | None = None,
        figure_every: int = 100,
        purge_step: int | None = None,
    ) -> None:
        if truth is not None and not isinstance(truth, Kernel):
            raise TypeError(
                "truth must be a Kernel. To use a function, return it from the forward of a subclass."
            )
        if figure_every < 1:
            raise InputError(f"figure_every must be at least 1, not {figure_every}.")
        self.log_dir = new_run_folder() if log_dir is None else Path(log_dir)
        self._truth, self._max_distance = truth, max_distance
        self._figure_every, self._purge_step = figure_every, purge_step
        self._writer: Any = None
        self._stage: tuple[str, Any] | None = None
        self._even_edges: list[float] = []
        self._last: tuple[int, float, Kernel] | None = None
        self._settings: Mapping[str, Any] = {}

    def __call__(self, progress: Progress) -> None:
        self._settings = progress.settings
        # Programs read these tags and count on one point for each step, whatever its unit.
        numbers = {name: getattr(progress, name) for name in ("loss", "step_size", "gradient_norm")}
        if progress.stage.startswith("weighing"):
            shown = {"weighed loss": progress.loss}
        else:
            shown = {"log10 loss": _logarithm(progress.loss)}
        run = re.sub(r"^weighing \d+", "weighing", progress.stage)  # a round may be a single step
        self._record(progress.step, progress.loss, progress.kernel, numbers, shown, run)

    def log(self, step: int, loss: float | Tensor, kernel: Kernel, **scalars: float | Tensor) -> None:
        """Record one step, with any further numbers under their own names."""
        numbers = {
            name: value.item() if isinstance(value, Tensor) else value
            for name, value in (scalars | {"loss": loss}).items()
        }
        # A loss of your own may be negative, as a log-likelihood often is.
        shown = (
            {"log10 loss": _logarithm(numbers["loss"])} if numbers["loss"] >= 0 else {"loss": numbers["loss"]}
        )
        self._record(step, numbers["loss"], kernel, numbers, shown)

    def close(self) -> None:
        """Write the last figure and the settings. Without this a short run is lost."""
        if self._writer is None:
            return
        try:
            if self._last is not None:
                step, loss, kernel = self._last
                if step % self._figure_every:
                    self._draw(step, kernel)
                if self._settings:
                    settings = {
                        name: "auto" if value is None else value for name, value in self._settings.items()
                    }
                    self._writer.add_text("settings", "  \n".join(f"{k}: {v}" for k, v in settings.items()))
                    self._writer.add_hparams(settings, {"last_loss": loss}, run_name=".")
        finally:
            self._end_stage()
            self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @on_host
    @torch.no_grad()
    def _record(
        self,
        step: int,
        loss: float,
        kernel: Kernel,
        numbers: dict[str, float],
        shown: dict[str, float],
        stage: str | None = None,
    ) -> None:
        """`numbers` go under their own names, and `shown` into the first group."""
        if self._writer is None:
            self._writer = self._open(self.log_dir)
            if self._purge_step == 0:  # a stage that this run never reaches would not be purged
                for path in (self.log_dir / STAGES).glob("*/events.out.tfevents.*"):
                    path.unlink()
        if self._truth is not None and self._truth.averages([0, self._reach(kernel)]) > 0:
            ends = math.isfinite(max(reach_of(kernel), reach_of(self._truth)))
            error = relative_error(kernel, self._truth, None if ends else self._reach(kernel))
            numbers["relative_error"], shown["log10 relative error"] = error, _logarithm(error)
        for name, value in numbers.items():
            self._writer.add_scalar(name, value, step)
        writer = self._writer if stage is None else self._writer_of(stage)
        for group, values in ((FIT, shown), (BINS, self._bins(kernel))):
            for name, value in values.items():
                writer.add_scalar(f"{group}/{name}", value, step)
        self._last = (step, loss, kernel)
        if step % self._figure_every == 0:
            self._draw(step, kernel)

    def _open(self, folder: Path) -> SummaryWriter:
        return SummaryWriter(str(folder), purge_step=self._purge_step, flush_secs=5)

    def _writer_of(self, stage: str) -> SummaryWriter:
        if self._stage is None or self._stage[0] != stage:
            self._end_stage()
            self._stage = stage, self._open(self.log_dir / STAGES / stage)
        return self._stage[1]

    def _end_stage(self) -> None:
        if self._stage is not None:
            self._stage[1].close()
        self._stage = None

    def _bins(self, kernel: Kernel) -> dict[str, float]:
        if is_binned(kernel) and len(kernel.values) <= MOST_BINS:
            edges, values = kernel.edges.tolist(), kernel.values.detach()
        else:
            # Fixed at the first step, since a confidence bound moves the kernel's end.
            edges = self._even_edges = (
                self._even_edges or np.linspace(0, self._reach(kernel), EVEN_BINS + 1).tolist()
            )
            values = kernel.averages(edges)
        return {
            f"bin {k + 1}: θ from {edges[k]:.3g} to {edges[k + 1]:.3g}": value
            for k, value in enumerate(values.tolist())
        }

    def _reach(self, kernel: Kernel) -> float:
        own = reach_of(kernel) if math.isfinite(reach_of(kernel)) else 2.0
        return self._max_distance or self._settings.get("span", own)

    def _draw(self, step: int, kernel: Kernel) -> None:
        ax = new_axes()
        draw_kernel(ax, kernel, self._reach(kernel), self._truth)
        canvas = FigureCanvasAgg(ax.figure)  # type: ignore[arg-type]  # add_figure would import pyplot
        canvas.draw()
        self._writer.add_image("kernel", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def _logarithm(value: float) -> float:
    """A fit falls through many powers of ten, and TensorBoard opens on a linear axis."""
    return math.log10(max(value, SMALLEST))
