"""`read_table`, the one way in."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from ..._support.devices import on_host
from ..._support.messages import InputError, option
from ...training.data.observations import Observations
from .answers.coding import note_non_answers
from .arms import check_kinds_of_answer, plan_arms
from .assemble import assemble, summary
from .files.sources import Source, open_tables
from .initial import with_initial
from .layouts.recognition import long_form
from .limits import enough_memory
from .options import Options
from .populations import natural
from .table import Table
from .where import apply_where
from .wording import listed, quoted


@on_host
@enough_memory()
def read_table(
    source: Source | Sequence[Source],
    *,
    time: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    population: str | Iterable[str] | None = None,
    answer: str | None = None,
    count: str | None = None,
    weight: str | None = None,
    answers: str | Iterable[Any] | None = None,
    size: str | float | None = None,
    waves: str | Iterable[Any] | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    missing: str | float | Iterable[Any] | None = None,
    scale: tuple[float, float] | None = None,
    sheet: str | None = None,
    initial: Source | None = None,
    panel: bool | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    person: str | None = None,
    wave_order: str | Iterable[Any] | None = None,
    off_scale: str = "refuse",
    axis: str = "linear",
    shown: str | Iterable[Any] | None = None,
    truth: str | Iterable[Any] | None = None,
) -> Observations:
    """Read a survey table in any of the layouts of docs/tables.md.

    Columns named time, population, answer, count, threshold, share or size need no argument. A list may
    be given as one string with commas. The `notes` of the result say what was understood and dropped.

    Args:
        source: a DataFrame, or the path of a text, spreadsheet, Stata, SPSS, R or Parquet file, which may be
            compressed. A list of them is stacked; with no column of times, each is one wave.
        time: the column of times, which are numbers, dates or ranges of dates; or several, such as year and month.
        time_unit: day, week, month or year, the unit of time for dates. By default it suits the gaps.
        population: the columns that name groups, which evolve apart and share one kernel. "" for no groups.
        answer: the column of answers.
        count: the column with the number, or the share, of people who gave the answer in each row.
        weight: the column of respondents' weights.
        answers: from low to high, the labels in `answer`, or else one column or row for each answer.
        size: the column, or in a tracker the row, with the number of people in each poll; or one number
            for all; or "sum", where the values are counts.
        waves: one column of answers for each wave, at times 0, 1, 2... A list of such lists is several
            questions, each in populations of its own.
        where: keep the rows in which each of these columns has the value, or one of a list of values.
            Or conditions as text, such as ["country=DE", "source!=Referendum"].
        missing: the codes and labels of non-answers.
        scale: the lowest and highest possible answers.
        sheet: the worksheet, by default the first; or the table in a zip or rda file that has several.
        initial: "uniform", or a table with the distribution of opinion at each population's first wave.
        panel: True if the same people answered every wave, False for fresh samples. By default True
            with `waves` or `person`, and otherwise left for `fit` to judge.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        decimal: "." or ",", the decimal mark, for numbers like 1,234.
        encoding: the encoding of a text file that is not Unicode, such as "cp1251".
        person: the column that says who answered. With `waves`, each row is then one of their trials.
        wave_order: from first to last, the waves that are named in words. They are at times 0, 1, 2...
        off_scale: "refuse", "drop" or "clip" the answers outside `scale`.
        axis: "linear" for answers as they stand; "log" for the logarithm of an answer over the median of its
            population's first wave; "standard" for its distance from that median, over a robust spread.
        shown: the column with the opinion that a person saw before answering again. With `waves`, one for each
            step, and a list for each question. "P1+P2" is two opinions seen at once.
        truth: with `shown`, the column with the right answer to each trial, or one for each question. A move toward
            it is then not taken for a move toward good advice.

    Returns:
        The cumulative shares of each population and wave. With `person` or `waves`, also each person's answers.

    Raises:
        ValueError: the table is faulty or ambiguous. The message names the cause and the option that cures it.

    Examples:
        >>> import pandas as pd
        >>> import opinion_torch as ot
        >>> polls = pd.DataFrame({"year": [2020, 2022], "No": [50, 40], "Unsure": [25, 20], "Yes": [25, 40]})
        >>> data = ot.read_table(polls, time="year", answers=["No", "Unsure", "Yes"], size=1000)
        >>> data.shares.tolist()
        [[[0.5, 0.75], [0.4, 0.6]]]
    """
    table = _open(dict(locals()))
    data, _ = assemble(long_form(table), table.options.time_unit, table.notes)
    return _finished(data, table)


@on_host
@enough_memory()
def read_arms(
    source: Source | Sequence[Source], column: str | Sequence[str], **options: Any
) -> dict[str, Observations]:
    """The table's arms, one for each value of `column`, with one axis, one set of thresholds and one calendar.

    Several columns give an arm for each combination of their values. `options` are those of `read_table`.

    Usually the table is split. A population's name may then occur in several arms, and is another population in
    each, with its own people and, on a log or standard axis, its own median. With `shown`, or where the column
    tells kinds of people apart within groups, every arm is the whole table, and `people.selected` marks its
    members. docs/tables.md has the rule, and the notes say which reading was taken.
    """
    arguments = inspect.signature(read_table).bind(source, **options)
    arguments.apply_defaults()
    table = _open({**arguments.arguments, "column": column})
    plan_arms(table)
    try:
        long = long_form(table)
    except InputError:
        check_kinds_of_answer(table)  # the layout would suggest dropping a whole arm as non-answers
        raise
    data, members = assemble(long, table.options.time_unit, table.notes)
    arms = _split(data, table) if members is None else _marked(data, members, table.notes)
    if len(arms) < 2:
        found = f"Only {quoted(next(iter(arms)))}" if arms else "No value"
        raise InputError(
            f"{found} in {listed(table.arm_names())} has a group with two waves of answers, but a "
            f"comparison needs two such values. Check the column, and {option.where}."
        )
    return {arm: _finished(arms[arm], table) for arm in sorted(arms, key=natural)}


def _split(data: Observations, table: Table) -> dict[str, Observations]:
    """Each arm with its own populations."""
    members: dict[str, dict[int, str]] = {}
    for index, name in enumerate(data.populations):
        arm, own = table.arms[name]
        members.setdefault(arm, {})[index] = own
    arms = {}
    for arm, names in members.items():
        part = replace(data.keep_populations(list(names)), populations=tuple(names.values()))
        if part.people is not None and len(part.people) == len(names):
            table.notes.append(
                f"Nobody in {quoted(arm)} has anyone else in their group, so that is no arm. Check its spelling, "
                "or put the people of a control who were each alone into one group."
            )
        else:
            arms[arm] = part.keep_waves(part.times.isfinite())
    return arms


def _marked(data: Observations, members: pd.Categorical, notes: list[str]) -> dict[str, Observations]:
    """Each arm as the whole of `data`, with its own members selected."""
    people = data.people
    assert people is not None
    moving = set(members[((people.answers >= 0).sum(1) > 1).numpy()].dropna().unique())
    if lost := sorted(set(members.categories) - moving):
        notes.append(f"Nobody in {listed(lost)} answers twice, so that is no arm.")
    return {
        arm: replace(data, people=replace(people, selected=torch.tensor(members == arm))) for arm in moving
    }


def _open(given: Mapping[str, Any]) -> Table:
    """The rows that the arguments of `read_table` ask for."""
    table = open_tables(given["source"], Options.of(given))
    apply_where(table)
    note_non_answers(table.options.answers, table.notes)
    return table


def _finished(data: Observations, table: Table) -> Observations:
    """Add the initial distribution, whether this is a panel, and the notes."""
    options, panel = table.options, table.options.panel
    starts: list[str] = []
    data = with_initial(data, options, starts)
    notes = [*table.notes, *summary(data, fixed_scale=bool(options.scale)), *starts]
    if panel is None and options.followed:
        panel = True
        if not options.person and not options.shown:
            notes.append(
                f"Each row is taken as one person's answers. Give {option('panel', False)} for fresh samples."
            )
    return replace(data, panel=panel, notes=tuple(dict.fromkeys(notes)))
