"""One column of an R data frame, from its stored values, its class and its labels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ..cells import number
from ..wording import quoted
from .r_objects import RObject, attributes, contents, floats

# The classes that are understood, or whose stored values are the values that R shows.
_KNOWN = {
    *("factor", "ordered", "Date", "IDate", "POSIXct", "POSIXt", "integer64", "difftime", "hms", "Duration"),
    *("haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss", "vctrs_vctr", "AsIs", "glue"),
    *("double", "numeric", "integer", "character", "logical", "matrix", "array", "table", "ts"),
}
_UTF8, _LATIN1, _S4 = 8, 4, 16  # flags of R's strings and objects


class UnreadableError(InputError):
    """A column has no plain value for each row. The message goes on from the column's name."""


@dataclass
class Converter:
    """R's vectors as pandas has them. `encoding` is that of the strings that do not name their own."""

    encoding: str

    def values(self, item: RObject, rows: int | None = None, errors: str = "strict") -> Any:
        """The stored values of a vector, or none if it is absent."""
        kind, values = contents(item, rows)
        if kind != "STR":
            return values
        try:
            # What R calls latin1 is Windows' superset of it.
            texts = {
                (flags, raw): raw.decode(
                    "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding, errors
                )
                for flags, raw in filter(None, set(values))
            }
        except (UnicodeError, LookupError):
            raise UnreadableError(
                f"has text that is not valid {self.encoding}. Name its encoding with {option.encoding}."
            ) from None
        return list(map(texts.get, values))

    def attribute(self, item: RObject, name: str) -> list[Any]:
        """The values of an attribute that is made of numbers or names."""
        return list(self.values(attributes(item).get(name), errors="replace"))

    def named(self, item: RObject) -> dict[str, RObject]:
        """The elements of a list, by name."""
        return dict(zip(self.attribute(item, "names"), self.values(item)))

    def column(self, item: RObject, length: int, rows: int | None) -> tuple[pd.Series, str]:
        """The first `rows` of a column of `length` values, and what the user should know of how it was read."""
        classes, found = self.attribute(item, "class"), attributes(item)
        kind, stored = contents(item, rows or length + 1)
        what = f"of R's class {quoted(classes[0])}" if classes else f"of R's type {kind.lower()}"
        if kind == "VEC":
            cure = "as.POSIXct()" if "POSIXlt" in classes else "unlist() or tidyr::unnest()"
            raise UnreadableError(f"holds lists, not values. In R, make it a plain column with {cure}.")
        if math.prod(self.attribute(item, "dim")[1:]) != 1:
            raise UnreadableError("is a matrix. In R, save each of its columns as a column of the table.")
        # An S4 object, such as lubridate's Period, keeps a part of each value in its attributes.
        slots = classes and item.info.gp & _S4 and "Duration" not in classes
        if slots or kind not in ("LGL", "INT", "REAL", "STR") or len(stored) != (rows or length):
            raise UnreadableError(f"is {what}. In R, convert it with as.numeric() or as.character().")
        remark = (
            "" if set(classes) <= _KNOWN else f"is {what}, and was read as the plain values that it stores."
        )
        if kind == "STR":
            values: Any = pd.Series(self.values(item, rows), dtype=object)
        elif "factor" in classes:
            names = ["NA" if level is None else level for level in self.values(found["levels"])]
            places, levels = pd.factorize(pd.Series(names, dtype=object))
            codes = np.append(-1, places)[np.ma.filled(stored, 0)]
            values = pd.Categorical.from_codes(codes, levels, "ordered" in classes)
        elif "integer64" in classes:
            whole = stored.view(np.int64)
            values = pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        elif "Date" in classes:
            values = _moments(np.floor(floats(stored)) * 86_400, "UTC")
        elif "POSIXct" in classes:
            zone = next(iter(self.attribute(item, "tzone")), "")
            values = _moments(floats(stored), zone or "UTC")
            remark = remark if zone else "names no time zone, and was read in UTC."
        elif kind == "LGL":
            values = pd.arrays.BooleanArray(np.ma.filled(stored, 0) != 0, np.ma.getmaskarray(stored))
        else:
            values = floats(stored) if kind == "REAL" or np.ma.is_masked(stored) else np.asarray(stored)
            if "difftime" in classes:
                remark = f"was read as a number of {''.join(self.attribute(item, 'units'))}."
        return pd.Series(values), remark

    def labels(self, item: RObject) -> dict[Any, str]:
        """The label of each code, from a vector of codes whose names are the labels."""
        names = self.values(attributes(item).get("names"))
        return {number(code): name for code, name in zip(self.values(item), names) if name}

    def missing(self, item: RObject) -> list[tuple[Any, Any]]:
        """The ranges of the values that SPSS marked as missing."""
        codes, span = self.attribute(item, "na_values"), self.attribute(item, "na_range")
        return [(code, code) for code in codes] + ([(span[0], span[1])] if span else [])


def as_codes(column: pd.Series, missing: list[tuple[Any, Any]]) -> tuple[pd.Series, list[tuple[Any, Any]]]:
    """A labelled factor or text as numbers, with its missing values, if all that it holds is codes."""
    codes = {cell: number(cell) for cell in column.dropna().unique()}
    if not all(map(math.isfinite, codes.values())):
        return column, missing
    return column.map(codes).astype(float), [(number(low), number(high)) for low, high in missing]


def _moments(seconds: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Moments by the wall clock of their own time zone, so that midnight stays on its day."""
    try:
        moments = pd.to_datetime(np.where(np.isinf(seconds), np.nan, seconds), unit="s", utc=True)
        return moments.tz_convert(zone).tz_localize(None).round("us")
    except (ValueError, KeyError, OverflowError):
        raise UnreadableError(
            f"has dates that are out of range, or in an unknown time zone ({zone}). In R, convert it with format()."
        ) from None
