"""Dates in their usual spellings."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from ...._support.messages import InputError
from ....training.data.calendar import Calendar
from ..cells import Cell, key, number, text, unmarked
from ..wording import quoted
from .ranges import MONTHS, full_year, last_day, sides

EPOCH = datetime(1970, 1, 1)
ORDERS = ("dmy", "mdy")
# The first year that two digits can mean. Opinion polls began in 1935, and next year is always within reach.
EARLIEST = max(1935, date.today().year - 98)

# Fixed formats rather than a lenient parser, which would make some date out of "Jan 12-14" or "Jan-20".
_NAMED_FORMATS = ("%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d", "%b %Y", "%Y %b")
_NUMERIC_FORMATS = {
    "dmy": ("%Y %m %d", "%d %m %Y", "%d %m %y", "%Y %m", "%m %Y"),
    "mdy": ("%Y %m %d", "%m %d %Y", "%m %d %y", "%Y %m", "%m %Y"),
}
_CLOCK = re.compile(r"[ t](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?\d\d)?$")
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)(day|s|sday|nesday|rs?|rsday|urday)?\b|(?<=\d)(st|nd|rd|th)\b|\bof\b"
)
_MONTH = re.compile(
    r"(jan)(?:uary)?|(feb)(?:ruary)?|(mar)(?:ch)?|(apr)(?:il)?|(may)|(jun)e?|(jul)y?|(aug)(?:ust)?"
    r"|(sep)(?:tember|t)?|(oct)(?:ober)?|(nov)(?:ember)?|(dec)(?:ember)?"
)
_BESIDE_MONTH = re.compile(rf"(?<=\d)(?={'|'.join(MONTHS)})|(?<={'|'.join(MONTHS)})(?=\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_QUARTER = re.compile(r"(?P<before>\d{4})? ?q(?P<quarter>[1-4]) ?(?P<after>\d{4})?")
_YEARLESS = re.compile(rf"({'|'.join(MONTHS)})\.? \d\d?|\d\d?\.? ({'|'.join(MONTHS)})|\d\d?[/.]\d\d?\.?")
_WAVE = re.compile(r"(?:wave|round|week|day|w|r|t)[ _]?(\d+)")


def cleaned(cell: Cell, earliest: int = EARLIEST) -> str:
    """The words of a date without footnote marks and weekdays, with plain dashes, short months and '64 as 1964."""
    words = re.sub("[‐‑‒–—―]", "-", key(unmarked(text(cell))))
    words = re.sub(r"['‘](\d\d)\b", lambda year: f" {full_year(int(year[1]), earliest)}", words)
    words = _MONTH.sub(lambda month: month[0][:3], _FILLER.sub("", words))
    return " ".join(_BESIDE_MONTH.sub(" ", words).split())


def parse_date(cell: Cell, order: str, earliest: int = EARLIEST) -> datetime | None:
    """The date in a cell, by its own wall clock and to the second, or None. A range gives its last day.

    A year of two digits is the first such year from `earliest` on.
    """
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if cell is pd.NaT:
        return None
    if isinstance(cell, date):
        return datetime(*cell.timetuple()[:6])
    words, hours = cleaned(cell, earliest), timedelta()
    if clock := _CLOCK.search(words):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        if hour > 23 or minute > 59 or second > 59:
            return None
        hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] else hour
        words, hours = words[: clock.start()], timedelta(hours=hour, minutes=minute, seconds=second)
    if compact := _COMPACT.fullmatch(words):
        words = " ".join(compact.groups(""))
    # A range in either order is never read as one date: Jan 12-14 is not a day in 2014.
    if any(next(sides(words, other), None) for other in ORDERS):
        ends = (last_day(start, end, earliest) for start, end in sides(words, order))
        return next((end + hours for end in ends if end), None)
    words = " ".join(re.sub(r"[-/.,年月日]|(?<=^\d{4})m(?=\d\d?$)", " ", words).split())
    if (quarter := _QUARTER.fullmatch(words)) and (year := quarter["before"] or quarter["after"]):
        words = f"{year} {3 * int(quarter['quarter']) - 2}"
    for form in _NAMED_FORMATS if _MONTH.search(words) else _NUMERIC_FORMATS[order]:
        try:
            when = datetime.strptime(words, form) + hours
            return when.replace(year=full_year(when.year % 100, earliest)) if "%y" in form else when
        except ValueError:
            continue
    return None


def is_range(cell: Cell, order: str) -> bool:
    """Whether the cell is spelt as a range of dates."""
    return isinstance(cell, str) and next(sides(cleaned(cell), order), None) is not None


def lacks_year(cell: Cell) -> bool:
    """Whether the cell is a day or a range of days, but of no year."""
    words = cleaned(cell)
    ranges = [start | end for order in ORDERS for start, end in sides(words, order)]
    return all("y" not in fields for fields in ranges) if ranges else bool(_YEARLESS.fullmatch(words))


def is_date(cell: Cell) -> bool:
    """Whether the cell is meant as a date or a range of dates, though a range may lack its year."""
    return any(parse_date(cell, order) or is_range(cell, order) for order in ORDERS)


def is_compact(cell: Cell) -> bool:
    """Whether the cell is a date without separators, such as 20240131 or 202401."""
    return bool(_COMPACT.fullmatch(key(cell)))


def wave_number(cell: Cell) -> float:
    """The 3 in `Wave 3`, or NaN."""
    wave = _WAVE.fullmatch(key(cell))
    return float(wave[1]) if wave else math.nan


def seconds(cells: Iterable[Cell], order: str) -> np.ndarray:
    """Seconds since `EPOCH`, with NaN for a cell that is no date."""
    dates = (parse_date(cell, order) for cell in cells)
    return np.array([math.nan if when is None else (when - EPOCH).total_seconds() for when in dates])


def parse_times(values: Sequence[Cell], calendar: Calendar | None) -> list[float]:
    """The times that a user means by numbers, date strings or dates.

    A number is a time as it stands. A date needs the `calendar` of a table that had dates.
    """
    return [_parse_time(value, calendar) for value in values]


def _parse_time(value: Cell, calendar: Calendar | None) -> float:
    shown, time = quoted(text(value)), number(value if isinstance(value, float) else text(value))
    if not math.isnan(time) and not (calendar and is_compact(value)):
        if calendar and re.fullmatch(r"(19|20)\d\d", str(value).strip()):
            raise InputError(
                f"{shown} could be a year or a number of {calendar.unit}s since {calendar.label(0)}. "
                f"Write {time:g}-01-01 for the date, or {time:g}.0 for the number."
            )
        return time
    earliest = calendar.origin.year - 1 if calendar else EARLIEST  # a forecast looks ahead of the data
    dates = {when for order in ORDERS if (when := parse_date(value, order, earliest))}
    if not dates:
        raise InputError(
            f"{shown} is not a time. Give a number{' or a date like 2024-01-31' * bool(calendar)}."
        )
    if calendar is None:
        raise InputError(f"{shown} is a date, but the times of the data are plain numbers. Give a number.")
    if len(dates) > 1:
        raise InputError(f"{shown} could have the day or the month first. Write it like 2024-01-31.")
    return calendar.time(dates.pop())
