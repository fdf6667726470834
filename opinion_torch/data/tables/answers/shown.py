"""The places on the opinion axis of what people were shown."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._messages import option
from ..cells import is_blank, number
from ..numbers import numbers
from ..table import Column, Table
from ..wording import exact, quoted
from .axis import Axis


def among_labels(table: Table, column: Column, axis: Axis) -> np.ndarray:
    """The place of each row's label, or of its number, such as a mean, between the labels. NaN for nothing."""
    middles = (axis.edges[1:] + axis.edges[:-1]) / 2
    places = np.full(len(table), np.nan)
    for label, middle in zip(axis.labels, middles):
        places[column.among([label])] = middle
    rest = np.isnan(places) & ~column.each(is_blank) & ~column.among(table.options.missing)
    values, points = numbers(table, column), np.array([number(label) for label in axis.labels])
    if np.isnan(points).any():
        points = middles = np.array(table.options.scale or middles[[0, -1]]).clip(*axis.scale)
    low, high = exact(points.min()), exact(points.max())
    column.refuse(
        rest & ~((values >= points.min()) & (values <= points.max())),
        f"is neither in {option.answers} nor a number from {low} to {high}. Correct it, or list it in "
        f"{option.missing} if nothing was shown.",
    )
    if rest.any():
        table.notes.append(
            f"Took the numbers in {quoted(column.name)} as places on a scale of {low} to {high}."
        )
    return np.where(rest, np.interp(values, np.sort(points), middles[points.argsort()]), places)


def with_shown(rows: pd.DataFrame, shown: Sequence[Sequence[Column]], places: np.ndarray) -> pd.DataFrame:
    """`rows` with a column for each opinion seen at once. `places` has a column for each of those in `shown`."""
    if not shown:
        return rows
    counts = np.array([len(step) for step in shown])
    cells = np.full((len(places), len(shown), counts.max()), np.nan)
    cells[:, np.arange(counts.max()) < counts[:, None]] = places
    return rows.join(pd.DataFrame(cells.reshape(len(rows), -1), rows.index).add_prefix("shown "))
