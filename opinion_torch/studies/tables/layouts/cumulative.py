"""Tables that hold cumulative shares already, as `opinion-torch read` prints them."""

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..answers.axis import Axis, implied_scale
from ..limits import check_limit
from ..numbers import amounts, one_size, strict_numbers
from ..table import Table
from ..wording import counted
from .rows import WAVE, describe, waves
from .tally import LongForm, note_pooling

_SLACK = 1e-6  # rounding in shares that a float32 solver made


def cumulative_shares(table: Table) -> LongForm:
    """The long form of a table with the columns threshold and share."""
    table.options.refuse("cumulative shares", "count", "weight", "person", "axis", "off_scale")
    describe(table, "cumulative shares")
    rows, dated = waves(table, aggregated=True)
    rows = read_cumulative(table, rows)
    same = one_size(table, table.has(table.options.size or "size"))
    size = None if same else table.optional(table.options.size, "size")
    # Effective sizes may be any number, so 1.004 is not taken for a thousand here.
    rows["size"] = amounts(table, [size])[0][:, 0] if size else same or np.nan
    given, sized = rows["share"].notna(), bool(rows["size"].notna().any())
    if size and sized:
        # A size that is written once holds for the rest of its poll.
        rows["size"] = rows["size"].fillna(
            rows.groupby([*WAVE, "poll"], observed=True)["size"].transform("max")
        )
        size.refuse(
            (given & ~(rows["size"] > 0)).to_numpy(), "is not a size. Give one for every wave or for none."
        )
    if not given.all():
        table.notes.append(f"Dropped {counted(int((~given).sum()), 'row')} with no share.")
    scale = _scale(table, rows)
    rows = rows[given & (rows["threshold"] > scale[0]) & (rows["threshold"] < scale[1])]
    if rows.empty:
        raise InputError(
            f"No threshold lies inside the scale of {scale[0]:g} to {scale[1]:g}. Check {option.scale}."
        )
    if rows["poll"].any():
        note_pooling(len(rows[rows["poll"] > 0].groupby(WAVE, observed=True)), sized, table.notes)
        weight = rows["size"].fillna(1.0)
        rows = rows.assign(share=rows["share"] * weight, weight=weight)
        rows = rows.groupby([*WAVE, "threshold"], observed=True, as_index=False).sum(min_count=1)
        rows["share"] /= rows["weight"]
    cuts = np.unique(rows["threshold"])
    counts = rows.groupby("population", observed=True)["threshold"].nunique()
    check_limit("distinct answers", int(counts.max()) + 1, "Keep fewer thresholds.")
    labels = Axis.between(np.r_[scale[0], cuts, scale[1]]).labels if (counts == len(cuts)).all() else None
    return LongForm(rows, scale, labels, dated)


def read_cumulative(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Add each row's threshold, its share as a fraction, and the number of its poll within the wave."""
    threshold, share = table.column("threshold"), table.column("share")
    cuts = strict_numbers(table, threshold)
    threshold.refuse(np.isnan(cuts), "is not a number. Every row needs a threshold.")
    values, percent = amounts(table, [share], people=False)
    if np.isnan(values).all():
        raise InputError("The column 'share' is empty.")
    if percent or (values > 1 + _SLACK).sum() > ((values > 0) & (values <= 1)).sum():
        table.notes.append("The shares are taken as percentages.")
        values = values / 100
    share.refuse(
        values[:, 0] > 1 + _SLACK, "is more than the whole. Give all shares as fractions or all in %."
    )
    rows = rows.assign(threshold=cuts, share=values[:, 0].clip(max=1))
    rows["poll"] = rows.groupby([*WAVE, "threshold"], observed=True).cumcount()
    rising = rows.sort_values("threshold", kind="stable")
    highest = rising.groupby([*WAVE, "poll"], observed=True)["share"].cummax().sort_index()
    share.refuse(
        (rows["share"] < highest - _SLACK).to_numpy(),
        "is below the share at a lower threshold, but a cumulative share cannot fall. "
        "For the share of each answer, name the column 'answer' instead of 'threshold'.",
    )
    return rows


def _scale(table: Table, rows: pd.DataFrame) -> tuple[float, float]:
    known = rows.dropna(subset="share")
    if table.options.scale is None:
        return implied_scale(known["threshold"].to_numpy(), known["share"].to_numpy())
    low, high = table.options.scale
    cuts = rows["threshold"].to_numpy()
    if low % 1 == high % 1 == 0 and (cuts % 1 == 0.5).all() and len(np.unique(cuts)) >= max(2, high - low):
        low, high = low - 0.5, high + 0.5  # whole answers, as in the other layouts
    table.column("threshold").refuse(
        (cuts < low) | (cuts > high), f"is off the {option.scale} of {low:g} to {high:g}."
    )
    return low, high
