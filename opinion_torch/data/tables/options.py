"""The table options, checked and in one form."""

import csv
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..._messages import InputError, option
from ..calendar import Calendar
from .cells import Cell, key, text
from .limits import check_limit
from .times.dates import EPOCH, ORDERS
from .wording import quoted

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
    waves: tuple[str, ...] = ()
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    scale: tuple[float, float] | None = None
    sheet: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            Calendar(EPOCH, self.time_unit)
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"{option.date_order} must be dmy or mdy, not {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option.decimal} must be '.' or ',', not {self.decimal!r}.")
        if len(self.answers) == 1:
            raise InputError(
                f"{option.answers} needs at least two answers, from low to high, with commas between."
            )
        if len(self.waves) == 1:
            raise InputError(f"{option.waves} names one wave only, but change needs at least two.")
        check_limit("distinct answers", len(self.answers), f"Name fewer in {option.answers}.")
        check_limit("distinct times", len(self.waves), f"Name fewer in {option.waves}.")
        for name, names in (("answers", self.answers), ("waves", self.waves)):
            if len(set(map(key, names))) < len(names) or "" in names:
                raise InputError(
                    f"{getattr(option, name)} has an empty or repeated name. Give each name once."
                )
        if both := set(map(key, self.answers)) & set(map(key, self.missing)):
            raise InputError(
                f"{quoted(min(both))} is in both {option.answers} and {option.missing}. Keep it in one."
            )

    def column_names(self) -> list[str]:
        """The names that a header may hold, apart from those in `answers`."""
        single = (self.time, self.answer, self.count, self.weight, self.size)
        return [*filter(None, single), *self.population, *self.waves, *self.where, *OBVIOUS_NAMES]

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
        value = next(csv.reader([" ".join(value.splitlines())], skipinitialspace=True))
    if value is None:
        return ()
    return tuple(map(text, value if isinstance(value, Iterable) and not isinstance(value, str) else [value]))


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
