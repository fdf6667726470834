"""Value labels and missing values, as statistical packages store them beside the codes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ...._messages import option
from ..cells import Cell, Labelled, distinct_cells, key, keys, text
from ..options import Options
from ..wording import listed, quoted


def apply_labels(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[Any, str]],
    missing: Mapping[str, Sequence[tuple[Any, Any]]],
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    """Keep both the code and the label of each value, so that options may name either.

    A value in one of its column's `missing` ranges becomes blank, unless it is an answer that was asked for.
    """
    frame = frame.copy(deep=False)
    questions, asked = set(map(key, options.opinion_names())), set(map(key, options.answers))
    for name in frame.columns:
        by_code = labels.get(name, {}) if pd.api.types.is_numeric_dtype(frame[name]) else {}
        if not by_code and not missing.get(name):
            continue
        codes, values = distinct_cells(frame[name])
        cells = [Labelled(value, by_code[value]) if value in by_code else value for value in values]
        void = [place for place, cell in enumerate(cells) if _within(cell, missing.get(name, ()))]
        if key(name) in questions:
            void = [place for place in void if not keys(cells[place]) & asked]
            if void:
                notes.append(
                    f"The file marks {listed(text(cells[place]) for place in void)} as missing in "
                    f"{quoted(name)}. To bring one back, list it with the other answers in {option.answers}."
                )
        for place in void:
            cells[place] = None
        frame[name] = pd.Series(cells, dtype=object).take(codes).set_axis(frame.index)
    return frame


def _within(cell: Cell, ranges: Sequence[tuple[Any, Any]]) -> bool:
    return cell is not None and any(
        isinstance(cell, str) == isinstance(low, str) and low <= cell <= high for low, high in ranges
    )
