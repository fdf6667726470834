"""Losses, errors and the kernel in TensorBoard."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._files import new_run_folder
from .._messages import InputError
from ..inference.search.progress import Progress
from ..kernels.base import Kernel
from ..kernels.compare import relative_error
from .plots import draw_kernel, new_axes


class TensorBoardLogger:
    """A callback for `fit`, or a logger for a loop of your own. Use it in a `with` block, as `fit` does.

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
        if figure_every < 1:
            raise InputError(f"figure_every must be at least 1, not {figure_every}.")
        self.log_dir = new_run_folder() if log_dir is None else Path(log_dir)
        self._truth, self._max_distance = truth, max_distance
        self._figure_every, self._purge_step = figure_every, purge_step
        self._writer: Any = None
        self._last: tuple[int, float, Kernel] | None = None
        self._settings: Mapping[str, Any] = {}

    def __call__(self, progress: Progress) -> None:
        self._settings = progress.settings
        sizes = {"step_size": progress.step_size, "gradient_norm": progress.gradient_norm}
        self.log(progress.step, progress.loss, progress.kernel, **sizes)

    def log(self, step: int, loss: float | Tensor, kernel: Kernel, **scalars: float | Tensor) -> None:
        """Record one step, with any further numbers under their own names."""
        if self._writer is None:
            self._writer = SummaryWriter(str(self.log_dir), purge_step=self._purge_step, flush_secs=5)
        if self._truth is not None and self._truth.averages([0, self._reach(kernel)]) > 0:
            ends = math.isfinite(max(kernel.support, self._truth.support))
            scalars["relative_error"] = relative_error(
                kernel, self._truth, None if ends else self._reach(kernel)
            )
        numbers = {
            name: value.item() if isinstance(value, Tensor) else value for name, value in scalars.items()
        }
        numbers["loss"] = loss.item() if isinstance(loss, Tensor) else loss
        for name, value in numbers.items():
            self._writer.add_scalar(name, value, step)
        self._last = (step, numbers["loss"], kernel)
        if step % self._figure_every == 0:
            self._draw(step, kernel)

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
            self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _reach(self, kernel: Kernel) -> float:
        own = kernel.support if math.isfinite(kernel.support) else 2.0
        return self._max_distance or self._settings.get("span", own)

    def _draw(self, step: int, kernel: Kernel) -> None:
        ax = new_axes()
        draw_kernel(ax, kernel, self._reach(kernel), self._truth)
        self._writer.add_figure("kernel", ax.figure, step, close=False)
