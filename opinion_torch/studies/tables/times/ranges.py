"""Ranges of dates, such as the days on which a poll was in the field."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# What may stand on each side of the dash: d is a day, m a month's number, M its name, Y a year of four digits,
# and y one of two or four. A side takes what it lacks from the other.
_NAMED = [
    *((start, "dMy") for start in ("d", "dM", "dMy")),
    *((start, "Mdy") for start in ("Md", "Mdy")),
    ("Md", "dy"),
    *(("YMd", end) for end in ("d", "Md", "YMd")),
    *((start, "MY") for start in ("M", "MY")),
    *(("YM", end) for end in ("M", "YM")),
    *(("Ymd", end) for end in ("d", "md", "Ymd")),
    ("Ym", "Ym"),
    ("mY", "mY"),
    *((start, "dM") for start in ("d", "dM")),
    *(("Md", end) for end in ("d", "Md")),
]
_SHAPES = {
    "dmy": [*_NAMED, ("d", "dmy"), ("dm", "dmy"), ("dmy", "dmy"), ("d", "dm"), ("dm", "dm")],
    "mdy": [*_NAMED, ("md", "dY"), ("md", "mdy"), ("mdy", "mdy"), ("md", "d"), ("md", "md")],
}
_FIELDS = {
    "d": r"0?[1-9]|[12]\d|3[01]",
    "m": r"0?[1-9]|1[0-2]",
    "M": "|".join(MONTHS),
    "Y": r"\d{4}",
    "y": r"\d\d|\d{4}",
}
_JOINT = re.compile(r" - | (?:to|through|thru|until|till|and|&) |--|~|(?<=-\d\d)/(?=\d{4}-)")
_LONGEST = timedelta(days=366)
_LONGEST_WITHOUT_YEAR = timedelta(days=183)  # any two days make a range across New Year, if it may be long

Fields = dict[str, int]


def full_year(year: int, earliest: int) -> int:
    """The first year from `earliest` on that ends in these two digits. A longer year stays as it is."""
    return year if year >= 100 else earliest + (year - earliest) % 100


def sides(words: str, order: str) -> Iterator[tuple[Fields, Fields]]:
    """Each reading of `words` as a range: the d, m and y that its start and its end have."""
    parts = _JOINT.split(words)
    if len(parts) == 1:
        pieces = words.split("-")
        if len(pieces) not in (2, 4, 6):  # two dashes make one date, as in 2024-01-31
            return
        parts = ["-".join(pieces[: len(pieces) // 2]), "-".join(pieces[len(pieces) // 2 :])]
    if len(parts) != 2:
        return
    left, right = (re.findall(r"[^-/.,\s]+", part) for part in parts)
    for first, second in _SHAPES[order]:
        if (start := _fields(left, first)) and (end := _fields(right, second)):
            yield start, end


def last_day(start: Fields, end: Fields, earliest: int) -> datetime | None:
    """The end of a range, or None if it has no year or runs backward. A month stands for its first day."""
    if "y" not in start | end:
        return None
    first, last = {"d": 1} | end | start, {"d": 1} | start | end
    first["y"], last["y"] = full_year(first["y"], earliest), full_year(last["y"], earliest)
    longest = _LONGEST
    if (first["m"], first["d"]) > (last["m"], last["d"]):
        if "m" not in start:  # 29-2 Feb
            return _day(last)
        if "y" not in start or "y" not in end:
            first["y"] -= "y" not in start
            last["y"] += "y" not in end
            longest = _LONGEST_WITHOUT_YEAR
    opens, closes = _day(first), _day(last)
    return closes if opens and closes and timedelta() <= closes - opens <= longest else None


def _fields(tokens: list[str], shape: str) -> Fields | None:
    if len(tokens) != len(shape) or not all(
        re.fullmatch(_FIELDS[f], token) for f, token in zip(shape, tokens)
    ):
        return None
    return {f.lower(): MONTHS.index(token) + 1 if f == "M" else int(token) for f, token in zip(shape, tokens)}


def _day(fields: Fields) -> datetime | None:
    try:
        return datetime(fields["y"], fields["m"], fields["d"])
    except ValueError:
        return None
