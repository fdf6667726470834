"""The columns that hold what people were shown."""

import re

from ...._support.messages import InputError, option
from ..cells import key, text
from ..options import summands
from ..table import Column, Table
from ..wording import listed, quoted, words

_ADVICE = re.compile(
    r"advi[cs]e|advis[eo]rs?|tips?|hints?|shown|seen|saw|partners?|neighbou?rs?|peers?|suggestions?|recommendations?"
)
_NO_OPINION = re.compile(r"ids?|type|kind|name|cond(ition)?|count|n|age|sex|gender")


def shown_columns(table: Table) -> list[list[Column]]:
    """For each column of answers, those with what was seen before it, and last any with the truth."""
    options = table.options
    if not options.shown:
        _hint(table)
        return []
    steps = [step for own in options.shown for step in (("", *own) if options.waves else own)]
    shown = [
        [table.column(name) for name in (summands(s) if not s or not table.has(s) else [s])] for s in steps
    ]
    answers = set(map(key, options.answer_names()))
    if both := [column.name for step in shown for column in step if key(column.name) in answers]:
        raise InputError(
            f"{quoted(both[0])} holds people's own answers, so it cannot be in {option.shown} too. Name the column "
            "with the opinion that they saw before answering again."
        )
    truths = [name for name, own in zip(options.truth, options.questions or [("",)]) for _ in own]
    return [[*step, table.column(name)] for step, name in zip(shown, truths)] if truths else shown


def _hint(table: Table) -> None:
    options = table.options
    used = options.column_keys()
    likely = [
        name
        for name in map(text, table.header)
        if key(name) not in used
        and any(map(_ADVICE.fullmatch, words(name)))
        and not any(map(_NO_OPINION.fullmatch, words(name)))
    ]
    if likely and options.followed:
        fits = len(options.questions) < 2 and len(likely) == max(1, len(options.waves) - 1)
        cure = option("shown", likely) if fits else option.shown
        table.notes.append(
            f"Did not use {listed(likely, 6)}. If that is an opinion which people saw before answering again, "
            f"give {cure} to learn the kernel from it."
        )
