"""Which layout a table has."""

from ...._support.messages import option
from ..table import Table
from .cumulative import cumulative_shares
from .polls import column_per_answer, row_per_answer
from .respondents import column_per_wave, row_per_respondent
from .tally import LongForm
from .tracker import tracker


def long_form(table: Table) -> LongForm:
    """Recognise the layout from the options and the header, and read the table by it."""
    options = table.options
    if options.waves:
        return column_per_wave(table)
    if table.dated:
        return tracker(table)
    wide = options.answers and all(map(table.has, options.answers))
    if not options.answer and not options.answers and table.has("threshold"):
        return cumulative_shares(table)
    if options.answers and not options.answer and (wide or not table.has("answer")):
        return column_per_answer(table)
    cure = f" Name the answers' column with {option.answer}, or one for each with {option.answers} or {option.waves}."
    table.column(options.answer or "answer", "" if options.answer else cure)
    counted = options.count or table.has("count") or table.has("share")
    return (
        row_per_answer(table)
        if counted and not options.weight and not options.person
        else row_per_respondent(table)
    )
