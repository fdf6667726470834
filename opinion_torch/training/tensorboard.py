"""Losses, errors, settings and the kernel in TensorBoard."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._support.devices import on_host
from .._support.files import new_run_folder
from .._support.messages import InputError
from ..kernels.common import BaseKernel
from ..kernels.compare import check_truth
from .hparams import plain, write_hparams
from .progress import Progress
from .readings import readings_for

# TensorBoard sorts the groups by name, and opens the first two.
FIT, BINS = "1 fit", "2 kernel"
STAGES = "stages"  # This folder holds the runs that give each stage of a fit its own colour.
SUFFIX = ".opinion_torch"  # It tells the logger's event files from others in the folder.
SMALLEST = 1e-32  # It stands in for zero, which has no logarithm.


class TensorBoardLogger:
    """A callback for `fit`, or a logger for a loop of your own. Use it in a `with` block, as `fit` does.

    The group "1 fit" has the logarithms of the loss and the error, and "2 kernel" has θ in each bin, or its mean
    for a `PairKernel` and for each pair of groups. In a fit, each start and each later stage is a run of its own in
    those groups. While a fit weighs by sampling noise its loss has another unit, and goes to "1 fit/weighed loss".
    The tag "loss" is the whole record, as in `result.losses`.

    Args:
        log_dir: a folder, or a URL that `SummaryWriter` takes. By default it is a new folder in `runs/`.
        truth: the true kernel, if known. It adds `relative_error`, and is drawn beside the fitted one.
        max_distance: how far to draw and compare a kernel that has no end. In `fit` it is the width of the scale.
        figure_every: steps between drawings of the kernel. The last step is always drawn.
        purge_step: hide events from this step on that an earlier run left in the folder. With 0, the logger also
            deletes its earlier files from a local folder. A fit always hides the steps of an earlier fit.
        hparams: settings for the run's row in HParams, beside those of a fit. An optimizer among them gives its
            name and `lr`. A setting that is None is left blank.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike | None = None,
        truth: BaseKernel | None = None,
        *,
        max_distance: float | None = None,
        figure_every: int = 100,
        purge_step: int | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        check_truth(truth)
        if figure_every < 1:
            raise InputError(f"figure_every must be at least 1, not {figure_every}.")
        if not isinstance(hparams, Mapping | None):
            raise TypeError("hparams must be a dict, such as {'optimizer': optimizer} or vars(arguments).")
        log_dir = new_run_folder() if log_dir is None else log_dir
        # A URL stays a string, since Path would drop one of its slashes.
        self.log_dir: Any = str(log_dir) if "://" in str(log_dir) else Path(log_dir)
        self._truth, self._max_distance = truth, max_distance
        self._figure_every, self._purge_step = figure_every, purge_step
        self._hparams, self._settings = plain(hparams or {}), dict[str, Any]()
        self._writer: Any = None
        self._stage: tuple[str, SummaryWriter] | None = None
        self._last: tuple[int, float, BaseKernel, Any] | None = None

    @property
    def writer(self) -> SummaryWriter:
        """The run's `SummaryWriter`, for histograms, text and the like. The logger closes it."""
        if self._writer is None:
            if self._purge_step == 0 and isinstance(self.log_dir, Path):
                # No marker hides a run's old settings, or a stage that this run never reaches.
                for pattern in (f"events.out.tfevents.*{SUFFIX}", f"{STAGES}/*/events.out.tfevents.*"):
                    for path in self.log_dir.glob(pattern):
                        path.unlink()
            self._writer = _open(str(self.log_dir), self._purge_step)
        return self._writer

    def __call__(self, progress: Progress) -> None:
        self._settings = dict(progress.settings)
        if (
            self._writer is None
            and self._purge_step is None
            and tf.io.gfile.exists(f"{self.log_dir}/{STAGES}")
        ):
            # A fit that goes on from a checkpoint reports its steps again from the first.
            self._writer, self._purge_step = _open(str(self.log_dir), progress.step), progress.step
        # Programs read these tags and count on one point for each step, whatever its unit.
        numbers = {name: getattr(progress, name) for name in ("loss", "step_size", "gradient_norm")}
        if progress.stage.startswith("weighing"):
            shown = {f"{FIT}/weighed loss": progress.loss}
        else:
            shown = {f"{FIT}/log10 loss": _logarithm(progress.loss)}
        stage = re.sub(r"^weighing \d+", "weighing", progress.stage)  # A round may be a single step.
        self._record(progress.step, progress.kernel, numbers, shown, stage)

    def log(self, step: int, loss: float | Tensor, kernel: BaseKernel, **scalars: float | Tensor) -> None:
        """Record one step, with any further numbers under their own names."""
        numbers = {
            name: value.item() if isinstance(value, Tensor) else value
            for name, value in (scalars | {"loss": loss}).items()
        }
        value = numbers["loss"]  # A loss of your own may be negative, as a log-likelihood often is.
        shown = {f"{FIT}/loss": value} if value < 0 else {f"{FIT}/log10 loss": _logarithm(value)}
        self._record(step, kernel, numbers, shown)

    def close(self) -> None:
        """Write the last figure and the settings. Without this a short run is lost."""
        if self._writer is None:
            return
        try:
            if self._last is not None:
                step, loss, kernel, readings = self._last
                settings = {"kernel": type(kernel).__name__} | self._settings | self._hparams
                write_hparams(self._writer, settings, self._hparams, step)
                self.writer.add_scalar("last_loss", loss, step)
                if step % self._figure_every:
                    self.writer.add_image("kernel", readings.picture(kernel), step, dataformats="HWC")
        finally:
            self._end_stage()
            self._writer.close()
            self._writer, self._last, self._purge_step, self._settings = None, None, None, {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @on_host
    @torch.no_grad()
    def _record(
        self,
        step: int,
        kernel: BaseKernel,
        numbers: dict[str, float],
        shown: dict[str, float],
        stage: str = "",
    ) -> None:
        """Write `numbers` to the run itself, and `shown` to the run of the stage if there is one."""
        reach = self._max_distance or self._settings.get("span")
        readings = self._last[-1] if self._last else readings_for(kernel, self._truth, reach)
        bins, error = readings.numbers(kernel)
        shown |= {f"{BINS}/{name}": value for name, value in bins.items()}
        if error is not None:
            numbers["relative_error"], shown[f"{FIT}/log10 relative error"] = error, _logarithm(error)
        _add_scalars(self.writer, numbers if stage else numbers | shown, step)
        if stage:
            _add_scalars(self._writer_of(stage), shown, step)
        self._last = (step, numbers["loss"], kernel, readings)
        if step % self._figure_every == 0:
            self.writer.add_image("kernel", readings.picture(kernel), step, dataformats="HWC")

    def _writer_of(self, stage: str) -> SummaryWriter:
        if self._stage is None or self._stage[0] != stage:
            self._end_stage()
            self._stage = stage, _open(f"{self.log_dir}/{STAGES}/{stage}", self._purge_step)
        return self._stage[1]

    def _end_stage(self) -> None:
        if self._stage is not None:
            self._stage[1].close()
        self._stage = None


def _open(folder: str, purge_step: int | None) -> Any:
    writer: Any = SummaryWriter(folder, purge_step=purge_step, flush_secs=5, filename_suffix=SUFFIX)
    if purge_step is not None:
        # The loader in Python takes the first start marker in a folder for the beginning, and purges at a second.
        writer.file_writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), purge_step)
    return writer


def _add_scalars(writer: Any, numbers: dict[str, float], step: int) -> None:
    """Write all numbers as one event, since the event file is opened anew for each."""
    event = Event()
    for tag, value in numbers.items():
        event.summary.value.add(tag=tag, simple_value=value)
    writer.file_writer.add_event(event, step)


def _logarithm(value: float) -> float:
    """Return log10, since a loss falls by many powers of ten and TensorBoard's default axis is linear."""
    return math.log10(max(value, SMALLEST))
