"""Plots of a bare kernel, for the logger and for the report."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from ..kernels.base import Kernel, check_no_batch
from ..kernels.common import BaseKernel
from ..kernels.compare import axis_of, opinions_on, reach_of
from ..kernels.groups import GroupKernel, table_of
from ..kernels.piecewise import PiecewiseConstantKernel
from .axes import BLUE, GREY, ORANGE, legend_above


@torch.no_grad()
def draw_kernel(
    ax: Axes, kernel: Kernel, reach: float, truth: Kernel | None = None, unit: str = "unit of time"
) -> None:
    """Draw θ as a curve from 0 to `reach`."""
    r = (np.arange(1000) + 0.5) * reach / 1000
    check_no_batch(kernel(r[:2]).shape[:-1], "A plot")
    if kernel.signed:
        ax.axhline(0, color=GREY, lw=0.8)
    ax.plot(r, kernel(r).cpu(), color=BLUE, lw=2, label="fitted", zorder=3)
    if truth is not None:
        ax.plot(r, truth(r).cpu(), color=ORANGE, ls="--", label="true", zorder=4)
    ax.set(
        xlim=(0, reach), xlabel="distance between opinions (points of the scale)", ylabel=f"θ (per {unit})"
    )
    legend_above(ax)


@torch.no_grad()
def draw_any(
    ax: Axes, kernel: BaseKernel, truth: BaseKernel | None = None, reach: float | None = None
) -> Axes:
    """Draw θ(r) as a curve, θ(x, y) as a heat map, or groups as a grid of panels, and return the first axes."""
    low, high = axis = axis_of(kernel, truth)
    if isinstance(kernel, GroupKernel):
        return _draw_groups(ax, kernel, truth, reach or high - low)
    if isinstance(kernel, Kernel) and isinstance(truth, Kernel | None):
        draw_kernel(
            ax, kernel, reach or (reach_of(kernel) if reach_of(kernel) < math.inf else high - low), truth
        )
        return ax
    x, y = opinions_on(axis)
    theta = table_of(kernel, x, y, "A plot")[0, 0].cpu()
    top = float(theta.abs().max()) or 1.0
    colours: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -top} if kernel.signed else {"cmap": "cividis", "vmin": 0}
    )
    ax.figure.colorbar(
        ax.imshow(theta.T.numpy(), origin="lower", extent=(*axis, *axis), vmax=top, **colours),
        ax=ax,
        label="θ",
    )
    if truth is not None and (true := table_of(truth, x, y, "A plot")[0, 0].cpu()).std() > 0:
        lines = ax.contour(
            x.numpy(), y.numpy(), true.T.numpy(), levels=3, colors=ORANGE, linestyles="--", linewidths=1
        )
        ax.clabel(lines, fmt="true %g", fontsize=7)
    ax.set(xlabel="listener's opinion x", ylabel="speaker's opinion y")
    return ax


def _draw_groups(ax: Axes, kernel: GroupKernel, truth: BaseKernel | None, reach: float) -> Axes:
    """Replace the axes by a panel for each pair of groups, with the listeners down the rows."""
    count, figure = kernel._groups, ax.figure
    nobody = PiecewiseConstantKernel([0, reach], [0])
    truths = (
        [one or nobody for one in truth._members] if isinstance(truth, GroupKernel) else [truth] * count**2
    )
    places = (ax.get_subplotspec() or figure.add_gridspec()[0]).subgridspec(count, count)
    ax.remove()
    panels = [figure.add_subplot(places[number]) for number in range(count**2)]
    for number, (panel, member, true) in enumerate(zip(panels, kernel._members, truths)):
        draw_any(panel, member or nobody, true, reach)
        panel.set_title(f"group {number // count} hears {number % count}", fontsize=9)
        panel.spines[["top", "right"]].set_visible(False)
        if not panel.images:
            panel.set(
                xlabel="distance" if number // count == count - 1 else "",
                ylabel="" if number % count else "θ",
            )
            panel.legend().set_visible(number == 0)
    curves = [panel for panel in panels if not panel.images]
    for panel in curves[1:]:
        panel.sharey(curves[0])
        panel.autoscale(axis="y")
    return panels[0]
