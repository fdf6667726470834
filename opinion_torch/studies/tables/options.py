"""The table options, checked and in one form."""

import csv
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from ..._support.messages import InputError, csv_row, option
from ...training.data.calendar import Calendar
from ...training.data.relative_axis import KINDS
from .cells import Cell, key, text
from .limits import check_limit
from .times.dates import EPOCH, ORDERS
from .wording import counted, quoted

OBVIOUS_NAMES = ("time", "population", "answer", "count", "threshold", "share", "size")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_table`, with every list a tuple of texts."""

    time: str | None = None
    time_unit: str | None = None
    population: tuple[str, ...] = ()
    answer: str | None = None
    count: str | None = None
    weight: str | None = None
    answers: tuple[str, ...] = ()
    size: str | None = None
    questions: tuple[tuple[str, ...], ...] = ()  # the waves of each
    shown: tuple[tuple[str, ...], ...] = ()  # for each question, what was seen at each step
    truth: tuple[str, ...] = ()  # for each question, the column of its right answer
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    scale: tuple[float, float] | None = None
    sheet: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    person: str | None = None
    wave_order: tuple[str, ...] = ()
    off_scale: str | None = None  # None for "refuse"
    axis: str | None = None  # None for "linear"
    grouped: bool = True  # a column named population gives the populations, unless others are named
    panel: bool | None = None
    initial: Cell = None  # "uniform", or the source of a table
    arm: str | None = None  # the column whose values are compared, or a CSV row of several

    @classmethod
    def of(cls, given: Mapping[str, Cell]) -> "Options":
        """The options among the arguments of `read_table`."""
        names = ("answer", "count", "weight", "size", "sheet", "person")
        lists = ("population", "answers", "missing", "wave_order", "truth")
        values: dict[str, Cell] = {name: text(given[name]) or None for name in names}
        values |= {name: as_texts(given[name]) for name in lists}
        values |= {
            name: given[name] for name in ("time_unit", "date_order", "decimal", "encoding", "initial")
        }
        for name, usual in (("off_scale", "refuse"), ("axis", "linear")):
            values[name] = None if given[name] in (None, usual) else text(given[name])
        # Where a data frame has several levels of columns, a tuple is the name of one column.
        levels = isinstance(getattr(given["source"], "columns", None), pd.MultiIndex)
        return cls(
            questions=_as_lists(given["waves"], (str, tuple) if levels else (str,)),
            shown=_as_lists(given["shown"], (str, tuple) if levels else (str,)),
            arm=_as_row(given.get("column")) or None,
            time=_as_row(given["time"]) or None,
            where=_as_conditions(given["where"]),
            panel=None if given["panel"] is None else bool(given["panel"]),
            scale=as_scale(given["scale"]),
            grouped=not (isinstance(given["population"], str) and not text(given["population"])),
            **values,
        )

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            Calendar(EPOCH, self.time_unit)
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"{option.date_order} must be dmy or mdy, not {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option.decimal} must be '.' or ',', not {self.decimal!r}.")
        if self.off_scale not in (None, "drop", "clip"):
            raise InputError(f"{option.off_scale} must be refuse, drop or clip, not {self.off_scale!r}.")
        if self.axis not in (None, *KINDS):
            raise InputError(f"{option.axis} must be linear, log or standard, not {self.axis!r}.")
        if len(self.wave_order) == 1:
            raise InputError(f"{option.wave_order} needs at least two waves, with commas between.")
        if len(self.answers) == 1:
            raise InputError(
                f"{option.answers} needs at least two answers, from low to high, with commas between."
            )
        if any(len(waves) < 2 for waves in self.questions):
            each = " Each list is a question, with commas between its waves." * (len(self.questions) > 1)
            raise InputError(f"{option.waves} names one wave only, but change needs at least two.{each}")
        if self.shown:
            self._check_shown()
        if self.truth and len(self.truth) != len(self.shown):
            raise InputError(
                f"{option.truth} goes with {option.shown}, and names one column for each question."
            )
        check_limit("distinct answers", len(self.answers), f"Name fewer in {option.answers}.")
        check_limit("distinct times", len(self.waves), f"Name fewer in {option.waves}.")
        for name in ("answers", "waves", "wave_order"):
            names = getattr(self, name)
            if len(set(map(key, names))) < len(names) or "" in names:
                raise InputError(
                    f"{getattr(option, name)} has an empty or repeated name. Give each name once."
                )
        if both := set(map(key, self.answers)) & set(map(key, self.missing)):
            raise InputError(
                f"{quoted(min(both))} is in both {option.answers} and {option.missing}. Keep it in one."
            )

    def _check_shown(self) -> None:
        if self.panel is False:
            raise InputError(
                f"{option.shown} needs the same people before and after. Leave out {option('panel', False)} or it."
            )
        if not self.followed:
            raise InputError(
                f"{option.shown} needs each person's answers before and after. Give {option.waves} for a column "
                f"for each wave, or {option.person} for a row for each person and wave."
            )
        if not any(summands(step) for steps in self.shown for step in steps):
            raise InputError(f"{option.shown} names no column. Name what people saw, or leave it out.")
        steps = [len(waves) - 1 for waves in self.questions] or [1]
        if len(self.shown) != len(steps):
            raise InputError(
                f"{option.shown} has {counted(len(self.shown), 'list')} of columns, but the table is read as "
                f"{counted(len(steps), 'question')}. Give one for each, in the order of {option.waves}."
            )
        for names, wanted in zip(self.shown, steps):
            if len(names) != wanted:
                why = "one for each step between waves, blank if nothing was shown in it"
                raise InputError(
                    f"{option.shown} names {counted(len(names), 'column')}, but needs {wanted}: "
                    f"{why if self.waves else 'what was seen before the answer in the same row'}. "
                    "Join opinions that were seen at once with +, as in P1+P2."
                )

    @property
    def waves(self) -> tuple[str, ...]:
        """The columns of the waves of all questions."""
        return tuple(name for waves in self.questions for name in waves)

    @property
    def followed(self) -> bool:
        """Whether the table says which answers are one person's."""
        return bool(self.waves or self.person)

    def answer_names(self) -> tuple[str, ...]:
        """The columns whose cells are people's own answers, in the layouts that have such columns."""
        return self.waves or (self.answer or "answer",)

    def opinion_names(self) -> tuple[str, ...]:
        """The columns whose cells are opinions, given, shown or right."""
        steps = [step for steps in self.shown for step in steps if step]
        return (
            *self.answer_names(),
            *steps,
            *(name for step in steps for name in summands(step)),
            *self.truth,
        )

    def column_keys(self, *, answers: bool = True) -> set[str]:
        """The keys of the names that a header may hold, with or without those in `answers`."""
        single = (self.time, self.count, self.weight, self.size, self.person, self.arm)
        names = [*filter(None, single), *as_texts(self.time), *as_texts(self.arm), *self.population]
        names += [*self.where, *(name.removesuffix("!") for name in self.where)]
        names += [*self.opinion_names(), *OBVIOUS_NAMES, *(self.answers if answers else ())]
        return set(map(key, names))

    def refuse(self, layout: str, *names: str) -> None:
        """Refuse options that would have no effect on this layout."""
        for name in names:
            if getattr(self, name):
                raise InputError(
                    f"{getattr(option, name)} does not apply to a table with {layout}. Leave it out."
                )


def as_texts(value: Cell, *, split: bool = True) -> tuple[str, ...]:
    """A list option from a list, one value, or a string that is one CSV row."""
    if isinstance(value, str) and split:
        value = next(csv.reader([" ".join(value.splitlines())], skipinitialspace=True), [])
    if value is None:
        return ()
    return tuple(map(text, value if isinstance(value, Iterable) and not isinstance(value, str) else [value]))


def summands(step: str) -> list[str]:
    """The names in `P1+P2+P3`."""
    return [name for name in map(text, step.split("+")) if name]


def _as_lists(value: Cell, names: tuple[type, ...]) -> tuple[tuple[str, ...], ...]:
    """A list for each question, from one list or a list of lists. Things of the types in `names` are no lists."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = list(value)
        if any(isinstance(item, Iterable) and not isinstance(item, names) for item in value):
            return tuple(as_texts(item) or ("",) for item in value)
    return (as_texts(value),) if as_texts(value) else ()


def _as_row(value: Cell) -> str:
    """One name as it stands, or a list of names as a CSV row."""
    return csv_row(map(text, value)) if isinstance(value, list | tuple) else text(value)


def _as_conditions(where: Cell) -> dict[str, tuple[str, ...]]:
    """The values for each column, from a dict or from texts like "country=DE". COL!=VALUE is under "COL!"."""
    if where is None or isinstance(where, Mapping):
        return {text(name): as_texts(value, split=False) or ("",) for name, value in (where or {}).items()}
    wanted: dict[str, tuple[str, ...]] = {}
    for condition in where if isinstance(where, list | tuple) else [where]:
        if not isinstance(condition, str) or "=" not in condition:
            raise InputError(
                f"{option.where} takes COL=VALUE or COL!=VALUE, such as country=DE, not {condition!r}."
            )
        column, _, value = map(text, condition.partition("="))
        wanted[column] = (*wanted.get(column, ()), value)
    return wanted


def as_scale(scale: Iterable[float] | None) -> tuple[float, float] | None:
    """The two ends of the scale, checked."""
    if scale is None:
        return None
    try:
        low, high = map(float, () if isinstance(scale, str) else scale)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise InputError(f"{option.scale} must be two finite numbers, low then high, not {scale!r}.")
    return low, high
