"""What the logger reads off a kernel: θ in a few bins, the error, and a picture."""

import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..kernels.base import Kernel, check_no_batch
from ..kernels.common import BaseKernel
from ..kernels.compare import axis_of, opinions_on, reach_of, relative_error
from ..kernels.groups import table_of
from ..kernels.piecewise import is_binned
from .plots import draw_any, draw_kernel

MOST_BINS, EVEN_BINS = 16, 6  # A kernel with more bins, or none, is shown in even ones.
SAMPLES = 100 * EVEN_BINS


class Readings:
    """The readings of one run, over distances up to `max_distance`, or else up to the kernel's end, or else 2."""

    def __init__(self, first: Kernel, truth: Kernel | None, max_distance: float | None) -> None:
        self.truth, self.max_distance = truth, max_distance
        check_no_batch(first([0.0, 1.0]).shape[:-1], "TensorBoardLogger")
        # These are fixed at the first step, since a confidence bound moves the kernel's end.
        self.even_edges = np.linspace(0, self.reach(first), EVEN_BINS + 1).tolist()
        self.distances = first._tensor((np.arange(SAMPLES) + 0.5) / SAMPLES * self.reach(first))
        self.true_sample = np.zeros(SAMPLES) if truth is None else self.sample(truth)

    def numbers(self, kernel: Kernel) -> tuple[dict[str, float], float | None]:
        """Return θ by the name of each bin, and the relative error if there is a truth that is not zero."""
        # A kernel with no end has no exact integrals. One sample of it serves both readings, to save time.
        sample = None if math.isfinite(reach_of(kernel)) else self.sample(kernel)
        return self.bins(kernel, sample), self.error(kernel, sample)

    def bins(self, kernel: Kernel, sample: np.ndarray | None) -> dict[str, float]:
        edges = self.even_edges
        if is_binned(kernel) and len(kernel.values) <= MOST_BINS:
            edges, values = kernel.edges.tolist(), kernel.values.tolist()
        else:
            values = (
                kernel.averages(edges) if sample is None else sample.reshape(EVEN_BINS, -1).mean(1)
            ).tolist()
        return {f"bin {k + 1}: θ from {edges[k]:.3g} to {edges[k + 1]:.3g}": v for k, v in enumerate(values)}

    def error(self, kernel: Kernel, sample: np.ndarray | None) -> float | None:
        truth, reach = self.truth, self.reach(kernel)
        if sample is not None:
            size = np.linalg.norm(self.true_sample)
            return float(np.linalg.norm(sample - self.true_sample) / size) if size else None
        if truth is None or not self.true_sample.any():
            return None
        return relative_error(kernel, truth, None if math.isfinite(reach_of(truth)) else reach)

    def picture(self, kernel: Kernel) -> np.ndarray:
        """Return an image (height, width, 3). A layout engine and more ticks would double the time that it takes."""
        ax = Figure((4.375, 3.2), dpi=80).add_axes((0.2, 0.15, 0.75, 0.74))  # TensorBoard shows 350 pixels.
        ax.locator_params(nbins=4)
        draw_kernel(ax, kernel, self.reach(kernel), self.truth)
        return _as_image(ax.figure)

    def reach(self, kernel: Kernel) -> float:
        return self.max_distance or (reach_of(kernel) if math.isfinite(reach_of(kernel)) else 2.0)

    def sample(self, kernel: Kernel) -> np.ndarray:
        return kernel(self.distances).double().numpy(force=True)


class PairReadings:
    """The readings of a run in which the kernel or the truth depends on both opinions, or has groups."""

    def __init__(self, first: BaseKernel, truth: BaseKernel | None, max_distance: float | None) -> None:
        self.truth, self.max_distance, self.opinions = truth, max_distance, opinions_on(axis_of(first, truth))
        self.has_truth = truth is not None and bool(
            table_of(truth, *self.opinions, "TensorBoardLogger").any()
        )

    def numbers(self, kernel: BaseKernel) -> tuple[dict[str, float], float | None]:
        """Return the mean of θ for each pair of groups, and the relative error if there is a truth."""
        x, y = self.opinions
        means = table_of(kernel, x[::4], y[::4], "TensorBoardLogger").mean((2, 3))
        name = "mean θ as group {} hears {}" if kernel._groups else "mean θ"
        bins = {name.format(g, h): mean for g, row in enumerate(means.tolist()) for h, mean in enumerate(row)}
        if self.truth is None or not self.has_truth:
            return bins, None
        return bins, relative_error(kernel, self.truth, self.max_distance)

    def picture(self, kernel: BaseKernel) -> np.ndarray:
        side = 2 + 1.5 * (kernel._groups or 1)
        figure = Figure((1.25 * side, side), dpi=80, layout="constrained")
        draw_any(figure.add_subplot(), kernel, self.truth, self.max_distance)
        return _as_image(figure)


def readings_for(kernel: BaseKernel, truth: BaseKernel | None, max_distance: float | None) -> Any:
    """Return the kind of readings that suits a run."""
    if isinstance(kernel, Kernel) and isinstance(truth, Kernel | None):
        return Readings(kernel, truth, max_distance)
    return PairReadings(kernel, truth, max_distance)


def _as_image(figure: Any) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
