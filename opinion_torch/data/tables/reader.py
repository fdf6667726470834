"""`read_table`, the one way in."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..._messages import InputError, option
from ..observations import Observations
from .answers.coding import note_non_answers
from .assemble import assemble
from .cells import text
from .files.sources import Source, open_table
from .initial import with_initial
from .layouts.recognition import long_form
from .options import Options, as_scale, as_texts


def read_table(
    source: Source,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    population: str | Iterable[str] | None = None,
    answer: str | None = None,
    count: str | None = None,
    weight: str | None = None,
    answers: str | Iterable[Any] | None = None,
    size: str | None = None,
    waves: str | Iterable[Any] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str | float | Iterable[Any] | None = None,
    scale: tuple[float, float] | None = None,
    sheet: str | None = None,
    initial: Source | None = None,
    panel: bool | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observations:
    """Read a survey table in any of the layouts of docs/tables.md.

    Columns named time, population, answer, count, threshold, share or size need no argument. A list may
    be given as one string with commas. The `notes` of the result say what was understood and dropped.

    Args:
        source: a DataFrame, or the path of a CSV, TSV, xlsx, Stata, SPSS or Parquet file.
        time: the column of times, which are numbers or dates.
        time_unit: day, week, month or year, the unit of time for dates. By default it suits the gaps.
        population: the columns that name groups, which evolve apart and share one kernel.
        answer: the column of answers.
        count: the column with the number, or the share, of people who gave the answer in each row.
        weight: the column of respondents' weights.
        answers: from low to high, the labels in `answer`, or else one column or row for each answer.
        size: the column, or in a tracker the row, with the number of people in each poll.
        waves: one column of answers for each wave, at times 0, 1, 2...
        where: keep the rows in which each of these columns has the value, or one of a list of values.
        missing: the codes and labels of non-answers.
        scale: the lowest and highest possible answers.
        sheet: the worksheet. By default the first.
        initial: "uniform", or a table with the distribution of opinion at each population's first wave.
        panel: True if the same people answered every wave, False for fresh samples. By default True
            with `waves`, and otherwise left for `fit` to judge.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        decimal: "." or ",", the decimal mark, for numbers like 1,234.
        encoding: the encoding of a text file that is not Unicode, such as "cp1251".

    Raises:
        ValueError: the table is faulty or ambiguous. The message names the cause and the option that cures it.
    """
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict from columns to values, not {where!r}.")
    options = Options(
        time=text(time) or None,
        time_unit=time_unit,
        population=as_texts(population),
        answer=text(answer) or None,
        count=text(count) or None,
        weight=text(weight) or None,
        answers=as_texts(answers),
        size=text(size) or None,
        waves=as_texts(waves),
        where={text(name): as_texts(value, split=False) or ("",) for name, value in (where or {}).items()},
        missing=as_texts(missing),
        scale=as_scale(scale),
        sheet=text(sheet) or None,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    table = open_table(source, options)
    table.apply_where()
    note_non_answers(options.answers, table.notes)
    data = assemble(long_form(table), time_unit, table.notes)
    data = with_initial(data, initial, options, table.notes)
    if panel is None and options.waves:
        panel = True
        table.notes.append(
            f"Each row is taken as one person's answers. For fresh samples, give {option('panel', False)}."
        )
    return replace(
        data, panel=None if panel is None else bool(panel), notes=tuple(dict.fromkeys(table.notes))
    )
