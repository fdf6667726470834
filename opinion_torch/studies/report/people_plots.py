"""What an experimenter looks for: who moved, and how far, by how far they were from the others."""

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...training.axes import BLUE, ORANGE, distance_unit, legend_above, opened
from ..analysis.result import FitResult
from ..inference.likelihoods.people.averaging import Answers
from ..inference.likelihoods.people.blocks import Panel
from ..inference.likelihoods.people.following import parts_of, predictions, step_counts

MOST_POINTS, PER_POINT = 10, 30  # points in a plot, and answers behind each


@torch.no_grad()
def moves_table(result: FitResult) -> pd.DataFrame:
    """Means by distance from the others: the `move` toward them and the share who `stay`, observed and fitted."""
    panel = Panel.of(result.data, result.solver.grid)
    parts, moves = parts_of(result._model.copy(), panel), Answers.of(panel)
    filtered_probs = predictions(parts, panel, step_counts(parts, result.solver.max_step))
    chances = torch.cat(
        [
            (probs @ parts.emission[:-1].T)[panel.scored[..., wave] > 0]
            for wave, (probs, _) in enumerate(filtered_probs, 1)
        ]
    ).cpu()
    middles = ((panel.edges[1:] + panel.edges[:-1]) / 2).cpu()
    before = middles[moves.before]
    gap = moves.others @ middles - before
    columns = {
        "gap": gap.abs(),
        "move": gap.sign() * (middles[moves.after] - before),
        "fitted move": gap.sign() * (chances @ middles - before),
        "stay": (moves.after == moves.before).double(),
        "fitted stay": chances.gather(1, moves.before[:, None])[:, 0],
    }
    count = int(np.clip(len(gap) // PER_POINT, 1, MOST_POINTS))
    rows = []
    for members in gap.abs().argsort().tensor_split(count):
        weights = moves.weights[members] / moves.weights[members].sum()
        means = {name: float(weights @ values[members]) for name, values in columns.items()}
        errors = {
            f"{name} error": float((weights * (columns[name][members] - means[name])).norm())
            for name in ("move", "stay")
        }
        rows.append(means | errors)
    return pd.DataFrame(rows)


def draw_moves(result: FitResult, ax: Axes, table: pd.DataFrame, name: str) -> Axes:
    """The column `name` of `moves_table`, "move" or "stay"."""
    ax, unit = opened(ax), distance_unit(result.data)
    ax.errorbar(
        table["gap"], table[name], 2 * table[f"{name} error"], fmt="o", color=BLUE, ms=4, label="observed"
    )
    ax.plot(table["gap"], table[f"fitted {name}"], color=ORANGE, marker=".", label="fitted")
    ax.set(xlabel=f"distance from the others' mean\n({unit})", xlim=(0, None))
    if name == "move":
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
        ax.set_ylabel("move toward the others")
    else:
        ax.set(ylabel="share who keep their answer", ylim=(0, 1))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_above(ax)
    return ax
