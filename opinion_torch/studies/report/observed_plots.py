"""Plots of what people did. None of them uses the model, but for the fitted curve beside the shown opinions."""

from collections.abc import Iterator, Mapping
from itertools import cycle, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...training.axes import ARM_COLOURS, BLUE, GREY, ORANGE, as_text, distance_unit, legend_above, opened
from ...training.data.observations import Observations
from ..inference.observed.spread import distances_by_wave
from ..inference.observed.trials import Trials, moves_of
from ..inference.records import Fitted
from ..inference.robust import summing
from ..wording.numbers import distances, time_unit

MOST_POINTS, PER_POINT = 14, 30  # points in a plot, and moves behind each
MOST_LINES = 60
BAND: dict[str, Any] = {"fill": True, "alpha": 0.2, "lw": 0}
ADOPTED = 0.95  # of the way to the shown opinion, since a mean of several can seldom be given exactly


def _styled(arms: Mapping[str, Fitted], alone: str) -> Iterator[tuple[Fitted, dict[str, Any]]]:
    """Yield each arm with its colour and its label, which is `alone` where it has no name."""
    for (name, result), colour in zip(arms.items(), cycle(ARM_COLOURS)):
        yield result, {"color": colour, "label": as_text(name or alone)}


def draw_spreads(arms: Mapping[str, Fitted], ax: Axes) -> Axes:
    """The mean distance within groups in each wave: for each arm, or for a single one with a line for each group."""
    for result, style in _styled(arms, "mean"):
        data, spreads = result.data, distances_by_wave(result.data)
        elapsed = (data.times - data.start[:, None]).numpy()
        if len(arms) == 1 and len(spreads) > 1:
            lines = np.stack([elapsed, spreads], -1)[:: -(-len(spreads) // MOST_LINES)]
            ax.add_collection(LineCollection(list(lines), colors=GREY, lw=0.6, alpha=0.5, label="one group"))
        # The mean is drawn as far as most groups go, so that the few longest series do not pass for all.
        shared = np.isfinite(spreads).sum(0) * 2 > np.isfinite(spreads).any(1).sum()
        times, means = (
            np.nanmean(np.where(np.isfinite(spreads), part, np.nan)[:, shared], 0)
            for part in (elapsed, spreads)
        )
        ax.plot(times, means, lw=2, marker="o" * (len(times) < 30), **style)
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=bool((times % 1 == 0).all())))
    ax.set(xlabel=f"time since the start ({time_unit(data, plural=True)})", ylim=(0, None))
    ax.set_ylabel(f"mean distance within groups\n({distance_unit(data)})")
    legend_above(ax)
    return opened(ax)


def draw_gaps(arms: Mapping[str, Fitted], ax: Axes) -> Axes:
    """The mean move against the gap to the opinions in view, for each arm."""
    ax.axhline(0, color="0.6", lw=0.8)
    ax.axline((0, 0), slope=1, color="0.6", ls=":", lw=1, label="the whole way")
    for result, style in _styled(arms, "mean move"):
        if result.observed.weights and (moves := moves_of(result.data)):
            shown = isinstance(moves, Trials)
            kept = moves.measured & (moves.gap != 0) & ((moves.wave == 0) | shown)
            gap, move = (moves.span * part[kept] for part in (moves.gap, moves.move))
            total = summing(_points(gap)) * moves.weight[kept]
            ax.plot(*(total @ part / total.sum(1) for part in (gap, move)), "o-", ms=4, **style)
    view = "what was shown" if shown else "the others' mean"
    ax.set(
        xlabel=f"gap to {view}\n({distance_unit(result.data)})",
        ylabel="move" if shown else "first move",
    )
    legend_above(ax)
    return opened(ax)


def draw_weights(arms: Mapping[str, Fitted], ax: Axes) -> Axes:
    """The measured weight in each bin of distance with its interval, for each arm."""
    known = [0.0]
    for result, style in _styled(arms, "measured"):
        if weights := result.observed.weights:
            edges, values, lower, upper = map(
                np.array, itemgetter("edges", "values", "lower", "upper")(weights)
            )
            seen = np.isfinite(upper)
            ax.stairs(np.where(seen, values, np.nan), edges, baseline=None, lw=2, **style)
            ax.stairs(upper.clip(max=9), edges, baseline=lower.clip(min=-9), color=style["color"], **BAND)
            known += [*lower[seen].clip(min=-1), *upper[seen].clip(max=1.5), *values[seen]]
            ax.set_xlim(0, farthest_shown(result.data) or edges[-1])
    margin = 0.08 * (np.ptp(known) or 1.0)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.set(xlabel=f"distance between opinions ({distance_unit(result.data)})", ylabel="weight in one step")
    ax.set_ylim(min(known) - margin, max(known) + margin)
    legend_above(ax)
    return opened(ax)


def add_measured_points(data: Observations, ax: Axes) -> Axes:
    """Add to a plot of θ the weights per unit of time in narrow bins, where opinions were shown."""
    if not isinstance(moves := moves_of(data), Trials) or not len(apart := moves.distances):
        return ax
    points = _points(apart)
    edges = [0.0, *(apart[points == point].min() for point in range(1, points.max() + 1)), np.inf]
    regression = moves.regression(moves.gaps_by_distance(edges) * moves.duration[:, None])
    rows = pd.DataFrame(regression.limits(len(edges) - 1), summing(points) @ apart / np.bincount(points))
    rows = rows[np.isfinite(rows["upper"])]
    values, errors = rows["value"], rows["upper"] - rows["value"]
    ax.errorbar(rows.index, values, errors, fmt="o", color=ORANGE, ms=4, lw=1, zorder=5, label="data")
    heights = [*ax.get_ylim(), *1.2 * values]
    ax.set(xlim=(0, apart.max()), ylim=(min(heights), max(heights)))
    legend_above(ax)
    return ax


def draw_outcomes(result: Fitted, ax: Axes) -> Axes:
    """By distance from what was shown, the shares who moved away, stayed, compromised and adopted it."""
    moves, edges = moves_of(result.data), (result.observed.weights or {})["edges"]
    if moves is None:
        return ax
    kept = moves.measured & (moves.gap != 0)
    part = moves.move[kept] / moves.gap[kept]
    kinds = {
        "moved away": part < 0,
        "stayed": part == 0,
        "compromised": (part > 0) & (part < ADOPTED),
        "adopted": part >= ADOPTED,
    }
    apart = moves.span * np.abs(moves.gap[kept]) * (1 + 1e-9)
    counts = np.array(
        [np.histogram(apart[kind], edges, weights=moves.weight[kept][kind])[0] for kind in kinds.values()]
    )
    shares = counts / counts.sum(0).clip(min=1e-300)
    labels = [distances(result.data, *ends) for ends in pairwise(edges)]
    for name, share, below, colour in zip(
        kinds, shares, shares.cumsum(0) - shares, (ORANGE, "0.75", "#56B4E9", BLUE)
    ):
        ax.bar(labels, share, bottom=below, color=colour, label=name)
    ax.tick_params(axis="x", labelsize=8, labelrotation=45 * (len(labels) > 6))
    ax.set(xlabel="distance from what was shown", ylabel="share of the moves", ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_above(ax)
    return opened(ax)


def farthest_shown(data: Observations) -> float:
    """Return the largest distance to an opinion that anybody was shown, or 0."""
    return moves.farthest if isinstance(moves := moves_of(data), Trials) else 0.0


def _points(values: np.ndarray) -> np.ndarray:
    """The point of the plot that each value goes into. Points hold about equally many, and equal values share one."""
    values, count = values.round(9), int(np.clip(len(values) // PER_POINT, 2, MOST_POINTS))
    if len(cuts := np.unique(values)) > MOST_POINTS:
        cuts = np.quantile(values, np.arange(1, count) / count)
    return np.unique(np.searchsorted(cuts, values, side="right"), return_inverse=True)[1]
