"""The options of every command that reads a table."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import opinion_torch as ot


def _option(metavar: str | None, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Table", show_default=False)


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="A CSV, TSV, JSON lines, spreadsheet, Stata, SPSS, R or Parquet table, which may be compressed. "
        "Several are stacked; with no column of times, each is one wave.",
    ),
]
Time = Annotated[str | None, _option("COL,...", "The column of times, or several, such as year and month.")]
TimeUnit = Annotated[str | None, _option("UNIT", "For dates, the unit of rates: day, week, month or year.")]
Population = Annotated[
    str | None, _option("COL,...", 'Groups that evolve apart and share one kernel. "" for none.')
]
Answer = Annotated[str | None, _option("COL", "The column of answers.")]
Count = Annotated[str | None, _option("COL", "How many people, or what share, gave the row's answer.")]
Weight = Annotated[str | None, _option("COL", "The weight of each respondent.")]
Answers = Annotated[
    str | None, _option("A,B,C", "Low to high: the labels in --answer, or a column or row for each answer.")
]
Size = Annotated[
    str | None, _option("COL|N", "The people in each poll: a column, a row of a tracker, one number, or sum.")
]
Waves = Annotated[
    list[str] | None,
    _option("A,B,C", "A column of answers for each wave, at times 0, 1, 2... Repeat it for more questions."),
]
Shown = Annotated[
    list[str] | None,
    _option(
        "COL,...", "The opinion seen before answering again: a column for each step, or P1+P2 for several."
    ),
]
Truth = Annotated[str | None, _option("COL", "With --shown, the right answer to each trial.")]
Where = Annotated[
    list[str] | None,
    _option("COL=VALUE", "Keep only these rows, or with != leave them out. May be repeated."),
]
Missing = Annotated[str | None, _option("A,B", "Codes and labels of non-answers, such as 77,98.")]
Scale = Annotated[tuple[float, float] | None, _option("LO HI", "The lowest and highest possible answers.")]
Sheet = Annotated[str | None, _option("NAME", "The worksheet, or the table in a zip or rda file.")]
Initial = Annotated[str | None, _option("uniform|FILE", "The initial distribution, for a yes/no poll.")]
Panel = Annotated[bool | None, _option(None, "Whether the same people answered every wave.")]
DateOrder = Annotated[str | None, _option("dmy|mdy", "Day or month first, for dates like 01/02/2024.")]
Decimal = Annotated[str | None, _option(".|,", "The decimal mark, for numbers like 1,234.")]
Encoding = Annotated[str | None, _option("NAME", "The encoding of text that is not Unicode, such as cp1251.")]
Person = Annotated[str | None, _option("COL", "Who answered. With --waves, each row is one of their trials.")]
WaveOrder = Annotated[str | None, _option("A,B", "Waves named in words, from first to last.")]
OffScale = Annotated[str, _option("refuse|drop|clip", "For answers outside --scale. By default refuse.")]
Axis = Annotated[
    str, _option("linear|log|standard", "log for skewed amounts, standard for questions on different scales.")
]


def load_table(
    file: Files,
    time: Time = None,
    time_unit: TimeUnit = None,
    population: Population = None,
    answer: Answer = None,
    count: Count = None,
    weight: Weight = None,
    answers: Answers = None,
    size: Size = None,
    waves: Waves = None,
    where: Where = None,
    missing: Missing = None,
    scale: Scale = None,
    sheet: Sheet = None,
    initial: Initial = None,
    panel: Panel = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    person: Person = None,
    wave_order: WaveOrder = None,
    off_scale: OffScale = "refuse",
    axis: Axis = "linear",
    shown: Shown = None,
    truth: Truth = None,
) -> "ot.Observations":
    """The observations that the raw values of the table options describe."""
    given = dict(locals())  # each option has the name of its keyword in read_table
    return ot.read_table(file, **_keywords(given))


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The table options as the reader takes them, with a list of columns for each question."""
    from ..tables.options import as_texts

    waves, shown = ([as_texts(row) for row in given[name] or ()] for name in ("waves", "shown"))
    waves = list(dict.fromkeys(filter(None, waves)))
    # Several questions may have one column of what was shown, but with one question a repeat adds nothing.
    shown = shown if len(waves) > 1 else list(dict.fromkeys(shown))
    return {name: value for name, value in given.items() if name != "file"} | {"waves": waves, "shown": shown}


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

    That parameter receives the `Observations`, or one for each arm if the command has `compare` and it is given.
    A parameter named `file`, if there is one, receives the first path.
    """
    table = inspect.signature(load_table).parameters
    own = dict(list(inspect.signature(command).parameters.items())[1:])

    @functools.wraps(command)
    def run(**values: Any) -> None:
        options = {name: values[name] for name in table}
        if values.get("compare") is None:
            data: Any = load_table(**options)
        else:
            data = ot.read_arms(options["file"], values["compare"], **_keywords(options))
        values["file"] = values["file"][0]
        command(data, **{name: values[name] for name in own})

    # Typer builds the options from the signature and the annotations.
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in {**own, **table}.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
