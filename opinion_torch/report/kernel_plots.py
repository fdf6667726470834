"""Plots of θ: alone, with its band, or for each arm of an experiment beside the pulls."""

import math
from itertools import cycle

import numpy as np
import torch
from matplotlib.axes import Axes

from .._devices import on_host
from ..comparison import Comparison
from ..inference.model import report_edges
from ..inference.result import FitResult
from ..inference.summary import time_unit
from ..kernels.base import Kernel
from .axes import ARM_COLOURS, BLUE, ORANGE, as_text, legend_above, opened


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


@on_host
def plot_kernel(
    result: FitResult | Comparison, ax: Axes | None = None, *, truth: Kernel | None = None
) -> Axes:
    """θ against distance, with its band and undetermined ranges if the result has intervals.

    For a `Comparison`, each arm's θ and band.
    """
    if isinstance(result, Comparison):
        return _plot_kernels(result, opened(ax), truth)
    if not isinstance(result, FitResult):
        raise TypeError(
            "result must be a FitResult or a Comparison. For a bare kernel, plot kernel(r).detach() over r."
        )
    ax, limits, edges = opened(ax), result.intervals, report_edges(result.kernel, result.data)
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
    return ax


@torch.no_grad()
def _plot_kernels(comparison: Comparison, ax: Axes, truth: Kernel | None) -> Axes:
    top = 0.0
    for (name, result), colour in zip(comparison.results.items(), cycle(ARM_COLOURS)):
        limits, edges = result.intervals, report_edges(result.kernel, result.data)
        r = (np.arange(1000) + 0.5) * edges[-1] / 1000
        ax.plot(r, result.kernel(r).cpu(), color=colour, lw=2, label=as_text(name))
        if limits is not None:
            known = [upper for upper, determined in zip(limits.upper, limits.determined) if determined]
            bounded = [value for value, upper in zip(limits.values, limits.upper) if math.isfinite(upper)]
            top = max(top, *known, *limits.lower, *bounded, float(np.median(limits.values)))
            band = np.minimum(limits.upper, 1e6 * (top or 1))
            ax.stairs(band, edges, baseline=limits.lower, fill=True, color=colour, alpha=0.18, lw=0)
    if truth is not None:
        ax.plot(r, truth(r).cpu(), color="0.2", ls="--", label="true")
    unit = result.data.axis.distance_unit if result.data.axis else "points of the scale"
    ax.set(xlim=(0, edges[-1]), ylim=(-0.02 * top, 1.15 * top or 1.0), xlabel=f"distance ({unit})")
    ax.set_ylabel(f"θ (per {time_unit(result.data)})")
    legend_above(ax)
    return ax


def draw_pulls(comparison: Comparison, ax: Axes) -> Axes:
    """Each arm's pull with its interval."""
    for place, (pull, colour) in enumerate(zip(comparison.pull.values(), cycle(ARM_COLOURS))):
        arms = [[pull["value"] - pull["lower"]], [min(pull["upper"] - pull["value"], 1e6)]]
        ax.errorbar([pull["value"]], [place], xerr=arms, fmt="o", color=colour, capsize=4)
    ax.set_yticks(range(len(comparison.pull)), map(as_text, comparison.pull))
    unit = time_unit(next(iter(comparison.results.values())).data)
    # One limit that is all but open must not push every estimate against zero.
    values, uppers = ([pull[part] for pull in comparison.pull.values()] for part in ("value", "upper"))
    right = 1.05 * min(max(uppers), max(4 * max(values), min(uppers)))
    ax.set(
        xlim=(0, right if 0 < right < math.inf else None),
        ylim=(len(comparison.pull) - 0.5, -0.5),
        xlabel=f"pull (per {unit})",
    )
    return opened(ax)
