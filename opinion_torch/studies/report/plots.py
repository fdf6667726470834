"""Plots of a fit against its data. Each draws into `ax`, or into a new pyplot figure, and returns the axes."""

import math
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..._support.devices import on_host
from ..._support.messages import InputError
from ...dynamics.terms import TERMS
from ...training.axes import BLUE, GREY, ORANGE, as_text, legend_above, opened
from ...training.data.observations import Observations
from ..analysis.result import FitResult
from ..forecast import answer_labels
from ..inference.densities import answer_edges, answer_shares
from ..inference.likelihoods.runs import from_start, training_runs
from ..inference.response import View
from ..wording.numbers import time_unit


@on_host
@torch.no_grad()
def plot_fit(result: FitResult, ax: Axes | None = None, *, population: str | None = None) -> Axes:
    """One population's shares over time; or, for many, each observed change against the fitted one."""
    ax, data = opened(ax), result.data
    runs = training_runs(result._model, data)
    stepwise = runs.target.shape[1] == 1 and len(runs.first) > len(data.populations)
    fitted = runs.predict()
    if population is None and len(data.populations) > 1:
        changes = [
            100 * (part - runs.first[:, None])[runs.target.isfinite()] for part in (fitted, runs.target)
        ]
        ax.scatter(
            changes[0],
            changes[1],
            s=9,
            color=BLUE,
            alpha=min(0.8, 12 / len(changes[0]) ** 0.5),
            lw=0,
            rasterized=True,
        )
        reach = 1.05 * float(torch.cat(changes).abs().max()) or 1.0
        ax.plot([-reach, reach], [-reach, reach], color=ORANGE, lw=1, label="perfect fit")
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), ylabel="observed change (percentage points)")
        ax.set_xlabel(
            f"fitted change since the {'previous wave' if stepwise else 'start'} (percentage points)"
        )
        legend_above(ax)
        return ax

    row = _row(data, population)
    waves, labels = data.times[row, : int(data.waves[row])], answer_labels(data, row)
    if stepwise:
        times, curve = waves[1:], fitted[runs.population == row, 0]
    else:
        times, density = _run(result, [row])
        view = View(result.solver.grid, runs.thresholds[[row]], result._response)
        times, curve = times + data.start[row], view.shares(density)[0]
    for cut, colour in enumerate(_colours(len(labels) - 1)):
        ax.plot(_dates(data, times), curve[:, cut], color=colour, lw=1.5, label=f"≤ {as_text(labels[cut])}")
        ax.plot(_dates(data, waves), data.shares[row, : len(waves), cut], "o", color=colour, ms=3.5)
    ax.set(ylabel="share at or below the answer", ylim=(0, 1))
    _finish_series(ax, data, row)
    return ax


@on_host
@torch.no_grad()
def plot_density(result: FitResult, ax: Axes | None = None, *, population: str | None = None) -> Axes:
    """The fitted density of opinion (without response noise) over time, for one population or averaged over all."""
    ax, data, grid = opened(ax), result.data, result.solver.grid
    rows = list(range(len(data.populations))) if population is None else [_row(data, population)]
    times, density = _run(result, rows)
    mesh = ax.pcolormesh(
        times.numpy(),
        grid.centers.numpy(),
        density.mean(0).T.numpy(),
        cmap="cividis",
        vmin=0,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="density" if data.axis else "density (per point of the scale)")
    ax.set(
        xlabel=f"time since the start ({time_unit(data, plural=True)})",
        ylabel=f"opinion ({data.axis.kind} axis)" if data.axis else "opinion",
    )
    if data.answers is not None and len(data.answers) <= 7:
        ends = answer_edges(data)[0].numpy()
        ax.set_yticks((ends[1:] + ends[:-1]) / 2, [as_text(label) for label in data.answers], fontsize=8)
    return ax


def plot_validation(result: FitResult, ax: Axes | None = None) -> Axes:
    """The held-out error of the model, the baselines and the other models that were tried."""
    held = result.validation
    if held is None or held.ratio_to_no_change is None:
        raise InputError("The result has no held-out error to plot. It takes `analyze`, and enough waves.")
    ax, bars = opened(ax), {"this model": held.ratio_to_no_change, "no change": 1.0}
    if held.ratio_to_past_average:
        bars["past average"] = held.ratio_to_no_change / held.ratio_to_past_average
    baselines = len(bars) - 1
    for name, ratio in (result.check.alternatives if result.check else {}).items():
        bars[f"with {name}" if name in TERMS else name] = ratio
    colours = [BLUE] + [GREY] * baselines + ["#9ecae1"] * (len(bars) - baselines - 1)
    ax.bar_label(
        ax.barh(list(bars), list(bars.values()), color=colours),
        fmt="%.2f",
        padding=5,
        bbox={"fc": "w", "lw": 0, "pad": 1},
    )
    ax.axvline(1, color="0.3", lw=0.8, ls=":", zorder=0)
    ax.invert_yaxis()
    ax.set(xlabel='held-out error over that of "no change"', xlim=(0, 1.18 * max(bars.values())))
    return ax


@on_host
def plot_forecast(
    result: FitResult, forecast: pd.DataFrame, ax: Axes | None = None, *, population: str | None = None
) -> Axes:
    """Each answer's past shares, then `result.forecast(...)` with its bands. By default for the first population."""
    ax, data = opened(ax), result.data
    row = _row(data, population)
    count, labels = int(data.waves[row]), answer_labels(data, row)
    waves = _dates(data, data.times[row, :count])
    past = answer_shares(data.shares[row, :count, : len(labels) - 1])
    own = forecast[forecast["population"] == data.populations[row]]
    for place, (label, colour) in enumerate(zip(labels, _colours(len(labels)))):
        ahead = own[own["answer"] == label].sort_values("time")
        ax.plot(waves, past[:, place], "o-", color=colour, ms=3, lw=1, label=as_text(label))
        ax.plot(
            [waves[-1], *ahead["time"]], [float(past[-1, place]), *ahead["share"]], "--", color=colour, lw=1
        )
        errors = np.abs([ahead["share"] - ahead["lower"], ahead["upper"] - ahead["share"]])
        ax.errorbar(
            list(ahead["time"]), ahead["share"], errors, fmt="D", mfc="w", ms=4, color=colour, capsize=3
        )
    ax.set(ylabel="share who give the answer", ylim=(0, None))
    _finish_series(ax, data, row)
    return ax


def _row(data: Observations, population: str | None) -> int:
    if population is not None and population not in data.populations:
        raise InputError(
            f"There is no population {population!r}. The first are: {', '.join(data.populations[:8])}."
        )
    return 0 if population is None else data.populations.index(population)


def _colours(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def _dates(data: Observations, times: torch.Tensor) -> list[Any]:
    return [data.calendar.date(time) if data.calendar else time for time in times.tolist()]


def _run(result: FitResult, rows: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
    """Times since the start, and the fitted densities then."""
    times = torch.linspace(
        0, float(from_start(result._model, result.data).elapsed[rows].max()) or 1.0, 61, dtype=torch.float64
    )
    # All populations are solved, since a term may couple them.
    return times, result._model.from_start(
        result.initial, result.data, times.expand(len(result.initial), -1)
    )[rows]


def _finish_series(ax: Axes, data: Observations, row: int) -> None:
    locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=7)
    ax.xaxis.set_major_locator(locator if data.calendar else MaxNLocator(5, integer=True))
    if data.calendar:
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel="date" if data.calendar else "time (in the table's unit)")
    if len(data.populations) > 1:
        ax.set_title(as_text(data.populations[row]), loc="left", fontsize=10)
    handles, labels = ax.get_legend_handles_labels()
    every = math.ceil(len(labels) / 13)
    ax.legend(
        handles[::-every],
        labels[::-every],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=8,
        handlelength=1,
    )
