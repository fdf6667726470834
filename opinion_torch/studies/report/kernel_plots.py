"""Plots of θ: alone, with its band, or for each arm of an experiment beside the pulls."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from ..._support.devices import on_host
from ...kernels.base import Kernel
from ...kernels.common import BaseKernel
from ...training.axes import ARM_COLOURS, BLUE, as_text, distance_unit, legend_above, opened
from ...training.plots import draw_any, draw_kernel
from ..analysis.comparison import Comparison
from ..analysis.result import FitResult
from ..inference.model import report_edges
from ..wording.numbers import time_unit
from .observed_plots import add_measured_points, farthest_shown


@on_host
def plot_kernel(
    result: FitResult | Comparison | BaseKernel, ax: Axes | None = None, *, truth: Any = None
) -> Axes:
    """Draw a kernel or a result, with the `truth` if it is given, and return the axes.

    θ(r) is a curve, θ(x, y) a heat map, and a `GroupKernel` a grid of panels that replaces the axes. A result also
    has its band and undetermined ranges, and any measured weights as points. A `Comparison` has each arm's θ and band.
    A bare kernel is drawn over the opinion axis on which it was last used, or else over the paper's (−1, 1).
    """
    if isinstance(result, BaseKernel):
        return draw_any(opened(ax), result, truth)
    if isinstance(result, Comparison):
        return _plot_kernels(result, opened(ax), truth)
    if not isinstance(result, FitResult):
        raise TypeError("result must be a kernel, a FitResult or a Comparison.")
    ax, limits, edges = opened(ax), result.intervals, _edges(result)
    draw_kernel(ax, result.kernel, edges[-1], truth, time_unit(result.data))
    if result.data.axis is not None:
        ax.set_xlabel(f"distance ({result.data.axis.distance_unit})")
    if limits is not None:
        # A wild value where the data is silent must not flatten the rest.
        known = [limit for limit, determined in zip(limits.upper, limits.determined) if determined]
        peak = float(np.max(ax.lines[-1 if truth is None else -2].get_ydata()[:50]))  # type: ignore[index]
        top = (
            1.15
            * (max([*known, peak]) if known else max(filter(math.isfinite, limits.upper + limits.values)))
            or 1.0
        )
        band = np.minimum(limits.upper, 2 * top)
        ax.stairs(
            band,
            edges,
            baseline=limits.lower,
            fill=True,
            color=BLUE,
            alpha=0.22,
            lw=0,
            label=f"{100 * limits.level:g}% interval",
        )
        for count, k in enumerate(np.flatnonzero(np.logical_not(limits.determined))):
            label = None if count else "not determined"
            ax.axvspan(edges[k], edges[k + 1], fc="0.88", ec="0.7", hatch="//", lw=0, zorder=0, label=label)
        ax.set_ylim(-0.02 * top, top)
        legend_above(ax)
    return add_measured_points(result.data, ax) if result.likelihood.fitted_to == "moves" else ax


@torch.no_grad()
def _plot_kernels(comparison: Comparison, ax: Axes, truth: Kernel | None) -> Axes:
    top = 0.0
    for (name, result), colour in zip(comparison.results.items(), cycle(ARM_COLOURS)):
        limits, edges = result.intervals, _edges(result)
        r = (np.arange(1000) + 0.5) * edges[-1] / 1000
        if result._saw_nothing:
            continue
        ax.plot(r, result.kernel(r).cpu(), color=colour, lw=2, label=as_text(name))
        if limits is not None:
            known = [upper for upper, determined in zip(limits.upper, limits.determined) if determined]
            bounded = [value for value, upper in zip(limits.values, limits.upper) if math.isfinite(upper)]
            top = max(top, *known, *limits.lower, *bounded, float(np.median(limits.values)))
            band = np.minimum(limits.upper, 1e6 * (top or 1))
            ax.stairs(band, edges, baseline=limits.lower, fill=True, color=colour, alpha=0.18, lw=0)
    if truth is not None:
        ax.plot(r, truth(r).cpu(), color="0.2", ls="--", label="true")
    ax.set(
        xlim=(0, max(farthest_shown(arm.data) for arm in comparison.results.values()) or edges[-1]),
        ylim=(-0.02 * top, 1.15 * top or 1.0),
        xlabel=f"distance ({distance_unit(result.data)})",
    )
    ax.set_ylabel(f"θ (per {time_unit(result.data)})")
    legend_above(ax)
    return ax


def _edges(result: FitResult) -> list[float]:
    return result.intervals.edges if result.intervals else report_edges(result.kernel, result.data)
