"""Tables of counts or shares with time running down: a row, or a column, for each answer."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._support.messages import option
from ..answers.axis import Axis
from ..answers.coding import code_answers
from ..cells import key
from ..numbers import amounts, loose_numbers
from ..table import Table
from .rows import WAVE, add_sizes, describe, repeat, sums_are_sizes, waves
from .tally import LongForm
from .totals import Polls, tally_polls

_SHARE_NAME = re.compile(r"%|share|perc|pct|prop")


def row_per_answer(table: Table) -> LongForm:
    """Each row holds the count or share of one answer in one poll."""
    options = table.options
    rows, dated = waves(table, aggregated=True)
    answer = table.column(options.answer or "answer")
    count = table.optional(options.count, "count") or table.column("share")
    size = add_sizes(table, rows)
    describe(table, "a row for each answer of each wave", answer, count, size)
    values, percent = amounts(table, [count])
    rows["amount"] = values[:, 0]
    # An answer that comes again within a wave, or another size, starts another poll.
    same = [rows[name] for name in WAVE]
    if size:
        known = rows.groupby(WAVE, observed=True)["size"]
        rows["size"] = rows["size"].fillna(known.transform("max").where(known.transform("nunique") == 1))
        same.append(rows["size"].fillna(0.0))
    spelling = pd.factorize(answer.each(key, object))[0]
    again = rows.groupby([*same, pd.Series(spelling)], observed=True).cumcount()
    rows["poll"] = rows.groupby([*same, again], observed=True).ngroup()
    rows, axis = code_answers(table, [answer], rows)
    polls = Polls(rows, axis, dated, shares=percent or bool(_SHARE_NAME.search(key(count.name))))
    return tally_polls(table, replace(polls, counts=sums_are_sizes(table, bool(size))))


def column_per_answer(table: Table) -> LongForm:
    """Each row is one poll."""
    options, layout = table.options, "a column for each answer"
    for name in options.answers:
        table.place(
            name,
            f" If {option.answers} lists the labels in one column, name that column with {option.answer}.",
        )
    options.refuse(f"{layout} (for the people in each poll, give {option.size})", "count", "weight")
    options.refuse(layout, "person", "axis", "off_scale")
    rows, dated = waves(table, aggregated=False)
    size = add_sizes(table, rows)
    describe(table, layout, size)
    columns = [table.column(name) for name in options.answers]
    values, percent = amounts(table, columns)
    rows["poll"], rows["row"] = rows.index, columns[0].rows
    taken = options.column_keys()
    others = {c.name: loose_numbers(table, c) for c in table.readable() if key(c.name) not in taken}
    rest = pd.DataFrame(others, pd.MultiIndex.from_frame(rows[[*WAVE, "poll"]]))
    rest = rest.loc[:, (rest.min() >= 0) & (rest.max() <= 100)]  # Only these could be percentages.
    rows = repeat(rows, len(columns)).assign(
        amount=values.ravel(), answer=np.tile(np.arange(len(columns)), len(rows))
    )
    axis = Axis.of_labels(options.answers, options.scale)
    return tally_polls(
        table, Polls(rows, axis, dated, percent or None, sums_are_sizes(table, bool(size)), rest)
    )
