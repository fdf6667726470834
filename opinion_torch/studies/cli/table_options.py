"""The options of every command that reads a table."""

import functools
from collections.abc import Callable, Iterator
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

import opinion_torch as ot

from .lists import about

FILES = typer.Argument(
    metavar="FILE...",
    help="A CSV, TSV, JSON lines, spreadsheet, Stata, SPSS, R or Parquet table, which may be compressed. "
    "Several are stacked; with no column of times, each is one wave.",
)
# For each keyword of `read_table`: the form of its value, and its help.
OPTIONS = {
    "time": ("COL,...", "The column of times, or several, such as year and month."),
    "time_unit": ("UNIT", "For dates, the unit of rates: day, week, month or year."),
    "population": ("COL,...", 'Groups that evolve apart and share one kernel. "" for none.'),
    "answer": ("COL", "The column of answers."),
    "count": ("COL", "How many people, or what share, gave the row's answer."),
    "weight": ("COL", "The weight of each respondent."),
    "answers": ("A,B,C", "Low to high: the labels in --answer, or a column or row for each answer."),
    "size": ("COL|N", "The people in each poll: a column, a row of a tracker, one number, or sum."),
    "waves": (
        "A,B,C",
        "A column of answers for each wave, at times 0, 1, 2... Repeat it for more questions.",
    ),
    "where": ("COL=VALUE", "Keep only these rows, or with != leave them out. May be repeated."),
    "missing": ("A,B", "Codes and labels of non-answers, such as 77,98."),
    "scale": ("LO HI", "The lowest and highest possible answers."),
    "sheet": ("NAME", "The worksheet, or the table in a zip or rda file."),
    "initial": ("uniform|FILE", "The initial distribution, for a yes/no poll."),
    "panel": (None, "Whether the same people answered every wave."),
    "date_order": ("dmy|mdy", "Day or month first, for dates like 01/02/2024."),
    "decimal": (".|,", "The decimal mark, for numbers like 1,234."),
    "encoding": ("NAME", "The encoding of text that is not Unicode, such as cp1251."),
    "person": ("COL", "Who answered. With --waves, each row is one of their trials."),
    "wave_order": ("A,B", "Waves named in words, from first to last."),
    "off_scale": ("refuse|drop|clip", "For answers outside --scale. By default refuse."),
    "axis": ("linear|log|standard", "log for skewed amounts, standard for questions on different scales."),
    "shown": (
        "COL,...",
        "The opinion seen before answering again: a column for each step, or P1+P2 for several.",
    ),
    "truth": ("COL", "With --shown, the right answer to each trial."),
}
_NOT_TEXT = {
    "scale": tuple[float, float],
    "panel": bool,
    **dict.fromkeys(["waves", "where", "shown"], list[str]),
}
_DEFAULTS = {"off_scale": "refuse", "axis": "linear"}


def _parameters() -> Iterator[Parameter]:
    yield Parameter("file", Parameter.KEYWORD_ONLY, annotation=Annotated[list[Path], FILES])
    for name, (form, text) in OPTIONS.items():
        kind = Annotated[_NOT_TEXT.get(name, str), about(form, text, panel="Table", show_default=False)]  # type: ignore[valid-type]
        yield Parameter(name, Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kind)


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The table options as the reader takes them, with a list of columns for each question."""
    from ..tables.options import as_texts

    waves, shown = ([as_texts(row) for row in given[name] or ()] for name in ("waves", "shown"))
    waves = list(dict.fromkeys(filter(None, waves)))
    # Several questions may have one column of what was shown, but with one question a repeat adds nothing.
    shown = shown if len(waves) > 1 else list(dict.fromkeys(shown))
    return {name: given[name] for name in OPTIONS} | {"waves": waves, "shown": shown}


def table_notes(arms: "dict[str, ot.Observations]") -> list[str]:
    """What all arms share, then each arm's own notes under its name."""
    shared = [
        note for note in next(iter(arms.values())).notes if all(note in arm.notes for arm in arms.values())
    ]
    if len(arms) == 1:
        return shared
    found = ", ".join(f"{name!r} ({_size(arm)})" for name, arm in arms.items())
    own = [f"{name}: {note}" for name, arm in arms.items() for note in arm.notes if note not in shared]
    return [*shared, f"Found {len(arms)} arms: {found}.", *own]


def _size(arm: "ot.Observations") -> str:
    if arm.people is None or arm.people.selected is None:
        return f"populations: {len(arm.populations)}"
    return f"{'people' if arm.people.person is None else 'trials'}: {int(arm.people.selected.sum()):,}"


def with_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments FILE... and the table options, in place of its first parameter.

    That parameter receives the `Observations` of each arm. Without a `compare`, the one arm is named "".
    A parameter named `file`, if there is one, receives the first path.
    """
    table = {parameter.name: parameter for parameter in _parameters()}
    own = dict(list(signature(command).parameters.items())[1:])

    @functools.wraps(command)
    def run(**values: Any) -> None:
        if values.get("compare") is None:
            arms = {"": ot.read_table(values["file"], **_keywords(values))}
        else:
            arms = ot.read_arms(values["file"], values["compare"], **_keywords(values))
        values["file"] = values["file"][0]
        command(arms, **{name: values[name] for name in own})

    # Typer builds the options from the signature and the annotations.
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in {**own, **table}.values()]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
