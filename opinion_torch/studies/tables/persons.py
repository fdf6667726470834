"""Who gave the answers in each row."""

import numpy as np
import pandas as pd

from ..._support.messages import option
from .cells import is_blank, key, text
from .table import Table
from .wording import counted, quoted


def person_ids(table: Table) -> np.ndarray:
    """A number for the id in each row, in which letter case matters. A row with no id has a negative one."""
    if not table.options.person:
        return -1 - np.arange(len(table))
    column = table.column(table.options.person)
    ids = pd.factorize(np.array([text(cell) for cell in column.cells], dtype=object))[0][column.codes]
    return np.where(column.each(is_blank), -1 - np.arange(len(ids)), ids)


def identified(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the `id` of each, and without those that repeat another in every column that is read."""
    options, rows = table.options, rows.assign(id=person_ids(table))
    if not options.person:
        return rows
    column = table.column(options.person)
    if blank := int((rows["id"] < 0).sum()):
        table.notes.append(
            f"Took {counted(blank, 'row')} with nothing in {quoted(column.name)} as different people."
        )
    seen = rows.filter(["population", "time", "id"])
    # Where each row is a whole trial, two that are alike may both have taken place.
    if (options.waves and options.shown) or not seen.duplicated().any():
        return rows
    count = (options.count or "count") if options.waves else None
    used = (*options.opinion_names(), *table.arm_names(), options.weight, count)
    cells = {
        f"cell {name}": table.column(name).each(key, object) for name in used if name and table.has(name)
    }
    doubled = seen.assign(**cells).duplicated().to_numpy()
    if (again := seen.duplicated().to_numpy() & ~doubled).any():
        second = int(again.argmax())
        first = int((seen == seen.iloc[second]).all(axis=1).to_numpy().argmax())
        trials = f" If each row is a trial in which an opinion was shown, give {option.shown}." * bool(
            options.waves
        )
        column.fail(
            second,
            f"comes twice in one {'population' if options.waves else 'wave'}. {column.locate(column.rows[first])} "
            f"is the other, and differs. The table has {counted(int(again.sum()), 'such repeat')}. Remove them, or "
            f"if ids start anew in each group or question, name its column in {option.population} or keep one "
            f"with {option.where}.{trials}",
        )
    table.keep(~doubled, "in which a person comes again with the same answers")
    return rows[~doubled].reset_index(drop=True)
