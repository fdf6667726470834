"""One cell at a time: its text, what it matches, and its number."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from datetime import date
from itertools import islice
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

Cell = Any  # text, a number, a date or None

_NO_VALUE = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "..", "-", "--", "–", "—"}
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\u200b\u200e\u200f\ufeff]")
_WHOLE = re.compile(r"([+-]?\d+)[.,]0{1,2}")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}((,\d\d)*,\d{3}|([, ']\d{3})+)(\.\d*)?")
_FOOTNOTE_MARK = re.compile(r"\[[^\]]{1,12}\]|\([a-z]\)|(?<=\S)[*†‡§^¹²³⁰⁴-⁹ᵃ-ᶻ]+(?![\d-])| [*†‡§^]+$")
_SWAP_MARKS = str.maketrans(".,", ",.")


class Labelled(float):
    """A code with a value label, as Stata and SPSS store answers."""

    label: str

    def __new__(cls, code: float, label: str) -> "Labelled":
        cell = super().__new__(cls, code)
        cell.label = label
        return cell


def distinct_cells(values: pd.Series) -> tuple[np.ndarray, list[Cell]]:
    """The distinct cells, with None as the last for an absent value, and the place of each row among them."""
    codes, distinct = pd.factorize(values)
    kind = getattr(distinct.dtype, "categories", distinct).dtype
    if getattr(kind, "numpy_dtype", kind) in (np.float16, np.float32):
        narrow = np.asarray(distinct, getattr(kind, "numpy_dtype", kind))
        return codes, [*narrow.astype(str).astype(float).tolist(), None]  # 0.1, not 0.10000000149
    return codes, [*distinct.tolist(), None]


def unmarked(words: str) -> str:
    """The text without footnote marks such as [a], * and ²."""
    return _FOOTNOTE_MARK.sub("", words).strip()


def text(cell: Cell) -> str:
    """The cell as a person would read it, without stray spaces or invisible characters."""
    if isinstance(cell, Labelled):
        cell = cell.label
    if isinstance(cell, str):
        words = _tidy(cell, "NFC")
        whole = _WHOLE.fullmatch(words)
        return whole[1] if whole else words
    if isinstance(cell, date):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    return "" if cell is None else str(cell)


def key(cell: Cell) -> str:
    """What two spellings of one name have in common."""
    return _fold(text(cell))


def _tidy(words: str, form: Literal["NFC", "NFKC"]) -> str:
    return " ".join(unicodedata.normalize(form, _INVISIBLE.sub("", words)).split())


def _fold(words: str) -> str:
    return _tidy(words, "NFKC").casefold().replace("’", "'").replace("−", "-")


def keys(cell: Cell) -> set[str]:
    """Every name that the cell answers to: a labelled code has two."""
    return {key(cell), key(float(cell))} if isinstance(cell, Labelled) else {key(cell)}


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a usual sign for no value."""
    return key(cell) in _NO_VALUE


def number(cell: Cell, decimal: str = ".") -> float:
    """The finite number in the cell, or NaN. A percent sign and footnote marks are ignored."""
    if isinstance(cell, str):
        digits = cell if _PLAIN.fullmatch(cell) else _fold(unmarked(cell)).removesuffix("%").rstrip()
        if decimal == ",":
            digits = digits.translate(_SWAP_MARKS)
        if not _PLAIN.fullmatch(digits):
            if not _GROUPED.fullmatch(digits):
                return math.nan
            digits = re.sub("[, ']", "", digits)
        value = float(digits)
    elif isinstance(cell, Real) or hasattr(cell, "as_integer_ratio"):
        value = float(cell)
    else:
        return math.nan
    return value if abs(value) < 1e100 else math.nan  # so that sums and squares stay finite


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not (math.isnan(number(cell)) and math.isnan(number(cell, ",")))


def marked(cells: Iterable[Cell]) -> Iterable[str]:
    """The cells whose number may depend on the decimal mark."""
    return (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark that the cells show, as 0,5 and 1,234.5 do and 1,234 does not."""
    readings = ([mark for mark in ".," if not math.isnan(number(cell, mark))] for cell in marked(cells))
    votes = Counter(islice((marks[0] for marks in readings if len(marks) == 1), 1000))
    return votes.most_common(1)[0][0] if votes else None
