"""Plots of a bare kernel, for the logger and for the report."""

import numpy as np
import torch
from matplotlib.axes import Axes

from ..kernels.base import Kernel
from .axes import BLUE, ORANGE, legend_above


@torch.no_grad()
def draw_kernel(
    ax: Axes, kernel: Kernel, reach: float, truth: Kernel | None = None, unit: str = "unit of time"
) -> None:
    """θ as a curve from 0 to `reach`."""
    r = (np.arange(1000) + 0.5) * reach / 1000
    ax.plot(r, kernel(r).cpu(), color=BLUE, lw=2, label="fitted", zorder=3)
    if truth is not None:
        ax.plot(r, truth(r).cpu(), color=ORANGE, ls="--", label="true", zorder=4)
    ax.set(
        xlim=(0, reach), xlabel="distance between opinions (points of the scale)", ylabel=f"θ (per {unit})"
    )
    legend_above(ax)
