"""Value labels and missing values, as statistical packages store them beside the codes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ...._support.messages import option
from ..cells import Cell, Labelled, distinct_cells, key, keys, text
from ..options import Options
from ..wording import listed, quoted


def with_labels(
    column: pd.Series,
    labels: Mapping[Any, str],
    missing: Sequence[tuple[Any, Any]],
    options: Options,
    notes: list[str],
) -> pd.Series:
    """Keep both the code and the label of each value, so that options may name either.

    A value in one of the `missing` ranges becomes blank, unless it is an answer that was asked for.
    """
    labels = labels if pd.api.types.is_numeric_dtype(column) else {}
    if not labels and not missing:
        return column
    codes, values = distinct_cells(column)
    cells = [Labelled(value, labels[value]) if value in labels else value for value in values]
    void = [place for place, cell in enumerate(cells) if _within(cell, missing)]
    if key(column.name) in map(key, options.opinion_names()):
        asked = set(map(key, options.answers))
        void = [place for place in void if not keys(cells[place]) & asked]
        if void:
            notes.append(
                f"The file marks {listed(text(cells[place]) for place in void)} as missing in "
                f"{quoted(text(column.name))}. To bring one back, list it with the other answers in {option.answers}."
            )
    for place in void:
        cells[place] = None
    return pd.Series(cells, dtype=object, name=column.name).take(codes).set_axis(column.index)


def _within(cell: Cell, ranges: Sequence[tuple[Any, Any]]) -> bool:
    return cell is not None and any(
        isinstance(cell, str) == isinstance(low, str) and low <= cell <= high for low, high in ranges
    )
