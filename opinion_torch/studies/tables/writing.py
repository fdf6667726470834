"""Observations as a table, and tables as CSV that is safe to open in a spreadsheet."""

import os
import re
from typing import TextIO

import numpy as np
import pandas as pd

from ...training.data.observations import Observations
from .answers.axis import implied_scale
from .cells import Cell
from .wording import exact

# Text that already starts with apostrophes gets one more, so that removing one always restores it.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r])")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def to_frame(data: Observations) -> pd.DataFrame:
    """Rows of population, time, threshold, share and size, which `read_table` takes with no options.

    Times are ISO dates where `data` has a calendar. Where the thresholds do not imply the ends of the
    scale, each wave also gets a share of 0 at the low end and of 1 at the high end.
    """
    shares, thresholds = data.shares.numpy(), data.thresholds.numpy()
    seen = ~np.isnan(shares)
    if implied_scale(np.broadcast_to(thresholds[:, None], shares.shape)[seen], shares[seen]) != data.scale:
        low, high = data.scale
        nobody = np.where(seen.any(2, keepdims=True), 0.0, np.nan)
        inside = (thresholds > low) & (thresholds < high)
        shares = np.concatenate([nobody, np.where(inside[:, None], shares, np.nan), nobody + 1], 2)
        thresholds = np.pad(thresholds, ((0, 0), (1, 1)), constant_values=((0, 0), (low, high)))
    population, wave, cut = np.nonzero(~np.isnan(shares))
    times = pd.Series(data.times.numpy()[population, wave])
    if data.calendar:
        times = times.map({time: data.calendar.label(time) for time in times.unique()})
    return pd.DataFrame(
        {
            "population": np.array(data.populations, dtype=object)[population],
            "time": times,
            "threshold": thresholds[population, cut],
            "share": shares[population, wave, cut],
            "size": np.nan if data.sizes is None else data.sizes.numpy()[population, wave],
        }
    )


def write_csv(frame: pd.DataFrame, file: str | os.PathLike[str] | TextIO) -> None:
    """Write `frame` with every digit of its numbers, and an apostrophe before text like a formula."""
    safe = frame.rename(columns=_escape)
    for place, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, frame.iloc[:, place].map(_escape).to_numpy())
    safe.to_csv(file, index=False, lineterminator="\n", float_format=exact)


def unescape(text: str) -> str:
    """The text that `write_csv` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _escape(cell: Cell) -> Cell:
    return (
        f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    )
