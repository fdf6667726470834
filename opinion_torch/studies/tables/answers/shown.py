"""The places on the opinion axis of what people were shown."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._support.messages import option
from ..cells import Labelled, key, number
from ..numbers import shown_numbers
from ..table import Column, Table
from ..wording import exact, quoted
from .axis import Axis


def between_labels(
    table: Table, column: Column, rows: np.ndarray, answers: Sequence[Column], axis: Axis
) -> np.ndarray:
    """The place of each number in `column`, such as a mean, between the labels. `rows` must hold such numbers."""
    if not rows.any():
        return np.full(len(rows), np.nan)
    values, (points, places) = shown_numbers(table, column), _numbered(table, answers, axis)
    low, high = exact(points.min()), exact(points.max())
    column.refuse(
        rows & ~((values >= points.min()) & (values <= points.max())),
        f"is neither in {option.answers} nor a number from {low} to {high}. Correct it, or list it in "
        f"{option.missing} if nothing was shown.",
    )
    table.notes.append(f"Took the numbers in {quoted(column.name)} as places on a scale of {low} to {high}.")
    return np.interp(values, np.sort(points), places[points.argsort()])


def _numbered(table: Table, answers: Sequence[Column], axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that stand for answers in the table, and their places on the axis."""
    points = np.array([number(label) for label in axis.labels])
    if not np.isnan(points).any():
        return points, axis.middles
    # A mean of labelled answers is a mean of their codes, which may start at 0 or run from high to low.
    cells = (cell for column in answers for cell in column.cells if isinstance(cell, Labelled))
    codes = {key(cell): float(cell) for cell in cells}
    points = np.array([codes.get(key(label), point) for label, point in zip(axis.labels, points)])
    known = ~np.isnan(points)
    if codes and known.sum() > 1:
        return points[known], axis.middles[known]
    ends = np.array(table.options.scale or axis.middles[[0, -1]]).clip(*axis.scale)
    return ends, ends


def with_shown(
    table: Table, rows: pd.DataFrame, shown: Sequence[Sequence[Column]], places: np.ndarray
) -> pd.DataFrame:
    """`rows` with a column for each opinion seen at once. `places` has a column for each of those in `shown`."""
    if not shown:
        return rows
    counts = np.array([len(step) for step in shown])
    if table.options.truth:
        last, counts = counts.cumsum() - 1, counts - 1
        rows, places = rows.assign(truth=places[:, last].ravel()), np.delete(places, last, 1)
    cells = np.full((len(places), len(shown), counts.max()), np.nan)
    cells[:, np.arange(counts.max()) < counts[:, None]] = places
    return rows.join(pd.DataFrame(cells.reshape(len(rows), -1), rows.index).add_prefix("shown "))
