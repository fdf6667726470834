"""What the logger reads off a kernel: θ in a few bins, the error, and a picture."""

import math

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..kernels.base import Kernel
from ..kernels.compare import reach_of, relative_error
from ..kernels.piecewise import is_binned
from .plots import draw_kernel

MOST_BINS, EVEN_BINS = 16, 6  # A kernel with more bins, or none, is shown in even ones.
SAMPLES = 100 * EVEN_BINS


class Readings:
    """The readings of one run, over distances up to `max_distance`, or else up to the kernel's end, or else 2."""

    def __init__(self, first: Kernel, truth: Kernel | None, max_distance: float | None) -> None:
        self.truth, self.max_distance = truth, max_distance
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
        if truth is None or not truth.averages([0, reach]).any():
            return None
        return relative_error(kernel, truth, None if math.isfinite(reach_of(truth)) else reach)

    def picture(self, kernel: Kernel) -> np.ndarray:
        """Return an image (height, width, 3). A layout engine and more ticks would double the time that it takes."""
        canvas = FigureCanvasAgg(Figure((4.375, 3.2), dpi=80))  # TensorBoard shows it 350 pixels wide.
        ax = canvas.figure.add_axes((0.2, 0.15, 0.75, 0.74))
        ax.locator_params(nbins=4)
        draw_kernel(ax, kernel, self.reach(kernel), self.truth)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]

    def reach(self, kernel: Kernel) -> float:
        return self.max_distance or (reach_of(kernel) if math.isfinite(reach_of(kernel)) else 2.0)

    def sample(self, kernel: Kernel) -> np.ndarray:
        return kernel(self.distances).double().numpy(force=True)
