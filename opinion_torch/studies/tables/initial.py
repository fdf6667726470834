"""Initial distributions, for polls whose first wave cannot give one."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ..._support.messages import InputError, option
from ...training.data.observations import Observations
from .cells import key
from .files.sources import open_table
from .layouts.cumulative import read_cumulative
from .numbers import amounts, strict_numbers
from .options import Options
from .populations import populations
from .table import Table
from .wording import listed

_CELLS = 200


def with_initial(data: Observations, options: Options, notes: list[str]) -> Observations:
    """`data` with densities at each population's first wave, from "uniform" or from a table."""
    initial = options.initial
    uniform = isinstance(initial, str) and key(initial) == "uniform"
    single = data.thresholds[data.thresholds.isfinite().sum(1) == 1, 0].numpy()
    halved = np.isclose(single - data.scale[0], data.scale[1] - single).sum() == len(data.populations)
    if halved and (initial is None or uniform):
        notes.append(
            "Two answers cannot show a kernel: they do not say how far apart people are, and from an even start "
            "every kernel gives the same shares. Use a question with three or more answers; or, if you know how "
            f"opinion was spread at first, give that table in {option.initial}."
        )
    elif len(single) and initial is None:
        notes.append(
            "A poll with two answers has one threshold, which does not show how opinion is spread on "
            "either side of it. To fit it, give the initial distribution: "
            f"{option('initial', 'uniform')} or a file in {option.initial}."
        )
    if initial is None:
        return data
    # A whole number of cells to each answer, so that evenly spaced thresholds fall on cell edges.
    intervals = data.shares.shape[2] + 1
    edges = np.linspace(*data.scale, intervals * math.ceil(_CELLS / intervals) + 1)
    if uniform:
        masses = np.ones((len(data.populations), len(edges) - 1))
        notes.append("Each population starts from a uniform distribution at its first wave.")
    else:
        try:
            table = open_table(initial, Options(decimal=options.decimal, encoding=options.encoding))
            masses = _masses(table, data, edges)
        except (InputError, FileNotFoundError) as error:
            raise InputError(f"{option.initial} takes 'uniform' or a table. {error}") from None
        notes.extend(f"In {option.initial}: {note}" for note in table.notes)
        notes.append(f"Each population starts from the distribution in {option.initial} at its first wave.")
    density = masses / masses.sum(1, keepdims=True) / (edges[1] - edges[0])
    return replace(data, initial=torch.from_numpy(density), start=data.times[:, 0].clone())


def _masses(table: Table, data: Observations, edges: np.ndarray) -> np.ndarray:
    """(populations, cells), the share of people in each cell."""
    rows = pd.DataFrame({"population": populations(table), "time": 0.0})
    waves = rows.assign(time=table.column("time").codes if table.has("time") else 0).drop_duplicates()
    if waves["population"].duplicated().any():
        raise InputError("It has several times for a population. Keep only the first wave.")
    rows = _from_thresholds(table, rows, data) if table.has("threshold") else _from_answers(table, rows, data)
    curves = {}
    for name, own in rows.sort_values("threshold").groupby("population", observed=True):
        if not own["share"].iloc[-1] > 0:
            raise InputError(f"It holds nobody for the population {name!r}.")
        curves[str(name).casefold()] = np.diff(np.interp(edges, own["threshold"], own["share"])).clip(min=0)
    if not table.has("population"):
        return np.tile(curves["all"], (len(data.populations), 1))
    if absent := [name for name in data.populations if name.casefold() not in curves]:
        raise InputError(f"It has no rows for the population {listed(absent)}.")
    return np.array([curves[name.casefold()] for name in data.populations])


def _from_thresholds(table: Table, rows: pd.DataFrame, data: Observations) -> pd.DataFrame:
    rows = read_cumulative(table, rows)
    threshold, (low, high) = table.column("threshold"), data.scale
    threshold.refuse(~rows["threshold"].between(low, high).to_numpy(), _off_axis(data))
    threshold.refuse(rows["poll"].to_numpy() > 0, "comes twice for one population.")
    table.column("share").refuse(rows["share"].isna().to_numpy(), "is not a share.")
    each = rows.drop_duplicates("population")
    inside = rows[(rows["threshold"] > low) & (rows["threshold"] < high)]
    return pd.concat([each.assign(threshold=low, share=0.0), inside, each.assign(threshold=high, share=1.0)])


def _from_answers(table: Table, rows: pd.DataFrame, data: Observations) -> pd.DataFrame:
    """Spread the people at each answer evenly, half-way to the answers next to it."""
    answer = table.column(
        "answer", " It needs the columns answer and share (or count), or threshold and share."
    )
    amount = table.optional(None, "count") or table.optional(None, "share")
    people = np.nan_to_num(amounts(table, [amount])[0][:, 0]) if amount else np.ones(len(table))
    if data.answers and answer.among(data.answers).all():
        places = {key(label): place for place, label in enumerate(data.answers)}
        place = answer.each(lambda cell: places.get(key(cell), 0), int)
        edges = np.r_[data.scale[0], data.thresholds[0].numpy(), data.scale[1]]
    else:
        values = strict_numbers(table, answer)
        answer.refuse(~((values >= data.scale[0]) & (values <= data.scale[1])), _off_axis(data))
        points, place = np.unique(values, return_inverse=True)
        if len(points) < 2:
            raise InputError("It needs at least two different answers.")
        padded = np.r_[2 * points[0] - points[1], points, 2 * points[-1] - points[-2]]
        edges = ((padded[1:] + padded[:-1]) / 2).clip(*data.scale)
    curves = []
    for name, own in rows.groupby("population", observed=True):
        below = np.bincount(place[own.index], people[own.index], len(edges) - 1).cumsum()
        curves.append(pd.DataFrame({"population": name, "threshold": edges, "share": np.r_[0.0, below]}))
    return pd.concat(curves)


def _off_axis(data: Observations) -> str:
    low, high = data.scale
    return f"is not on the poll's axis, which runs from {low:g} to {high:g}. {option.scale} sets its ends."
