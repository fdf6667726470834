"""The limits on populations, times and answers, tried on the first rows so that a wrong column fails soon."""

import numpy as np
import pandas as pd

from ..cells import is_blank, is_number, key
from ..limits import check_limit
from ..populations import population_names
from ..table import Table
from ..where import conditions

FIRST_ROWS = 50_000


def check_first_rows(table: Table) -> None:
    """Refuse a file whose start, `table`, is past a limit already. The whole table is checked again later."""
    options = table.options
    for column, values, wanted in list(conditions(table)):
        table = table.only(table.column(column.name).among(values) == wanted)
    check_limit("populations", _distinct(table, population_names(table)), so_far=True)
    if not options.waves and (options.time or table.has("time")):
        check_limit("distinct times", _distinct(table, table.time_names()), so_far=True)
    if not options.answers:
        missing = set(map(key, options.missing))
        for name in filter(table.has, options.opinion_names()):
            words = {key(c) for c in table.column(name).present() if not is_number(c) and not is_blank(c)}
            check_limit("distinct answers", len(words - missing), so_far=True)


def _distinct(table: Table, names: tuple[str, ...]) -> int:
    spellings = pd.DataFrame({name: table.column(name).each(key, object) for name in names})
    return len(spellings[np.all(spellings != "", axis=1)].drop_duplicates())
