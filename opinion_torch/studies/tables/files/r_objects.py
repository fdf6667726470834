"""The objects in R's rds and rda files, as rdata parses them. It runs none of the code that they may hold."""

import re
import struct
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..limits import check_limit
from .counting import Tally

RObject = Any  # rdata's, which cannot be imported without the extra

_FORMATS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}
# The codes of types and the flags are those of R's serialize.c.
_PAIR, _STRINGS, _LIST, _WEAK_REFERENCE, _RAW, _NULL, _REFERENCE = 2, 16, 19, 23, 24, 254, 255
_NUMBERS = {10: np.int32, 13: np.int32, 14: np.float64}
_HAS_ATTRIBUTES, _HAS_TAG, _NA = 0x200, 0x400, -(2**31)
_IN_BYTECODE = {2, 6, 21, 239, 240, 243, 244}
# rdata lacks these kinds of environment, and each is laid out like one that it has.
_ALIKE = {247: 249, 248: 249, 250: 253, 252: 253}
_INTEGER = struct.Struct(">i").unpack


class _Mended:
    """The additions to rdata's parser: the types that it stops at, a count of objects, and a short way for vectors.

    A vector of strings becomes a list of (flags, bytes), with None for NA, and is decoded only if it is used.
    """

    file: Any

    def __init__(self, data: memoryview, form: bytes) -> None:
        self.base: Any = super()
        super().__init__(data, expand_altrep=False, altrep_constructor_dict={})  # type: ignore[call-arg]
        self.form, self.tally = form, Tally()
        self.ahead: list[int] = []
        library = import_module("rdata.parser._parser")
        self.make, self.info = library.RObject, cache(library.parse_r_object_info)

    def parse_int(self) -> int:
        if self.ahead:
            return self.ahead.pop()
        return _INTEGER(self.file.read(4))[0] if self.form == b"X" else self.base.parse_int()

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        if self.form == b"A":  # Only numbers that are written as text are slow to parse.
            check_limit("rows", length)
        return self.base._parse_array_values(dtype, length)

    def _parse_vector_value(self, references: Any, repeats: Any = None) -> list[RObject]:
        length = self.parse_int()
        check_limit("objects", self.tally["objects"] + length, so_far=True)
        return [self.parse_R_object(references, repeats) for _ in range(length)]

    def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: Any = None) -> RObject:
        references = [] if references is None else references
        self.tally.add("objects", 1)
        if info_int in _IN_BYTECODE:
            return self.base.parse_R_object(references, repeats, info_int)
        flags = self.parse_int()
        kind = flags & 0xFF
        value: Any = None
        if kind == _PAIR:
            return self._pairs(flags, references)
        if kind == _REFERENCE:
            return references[(flags >> 8) - 1]
        if kind in _NUMBERS:
            value = self._parse_array_values(_NUMBERS[kind], self.parse_int())
        elif kind == _STRINGS:
            value = self._strings()
        elif kind == _LIST:
            value = self._parse_vector_value(references)
        elif kind == _RAW:
            self.file.read(self.parse_int() * (3 if self.form == b"A" else 1))
        elif kind == _WEAK_REFERENCE:
            references.append(None)
        elif kind != _NULL:
            self.ahead.append(_ALIKE.get(flags, flags))
            return self.base.parse_R_object(references)
        found = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
        return self.make(self.info(flags), value, found)

    def _pairs(self, flags: int, references: Any) -> dict[Any, RObject]:
        """A pairlist by its tags or places, read in a loop because a workspace may be too long for recursion."""
        pairs: dict[Any, RObject] = {}
        while flags & 0xFF == _PAIR:
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            pairs[_symbol(tag) or len(pairs)] = self.parse_R_object(references)
            flags = self.parse_int()
        self.ahead.append(flags)
        self.parse_R_object(references)
        return pairs

    def _strings(self) -> list[tuple[int, bytes] | None]:
        length, seen, strings = self.parse_int(), {}, []  # type: ignore[var-annotated]
        check_limit("rows", length)
        number, read = self.parse_int, self.base.parse_string
        for _ in range(length):
            flags, size = number(), number()
            string = (flags >> 12, read(size)) if size >= 0 else None
            strings.append(seen.setdefault(string, string))
        return strings


def parse(raw: bytes) -> tuple[RObject, str | None]:
    """The object in an rds file or the dict of those in an rda file, and the encoding of the R that wrote it."""
    start = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", raw)
    if not start:
        raise ValueError("it does not start as R's files do")
    module, name = _FORMATS[start[1]]
    base = getattr(import_module(f"rdata.parser.{module}"), name)
    parser = type(name, (_Mended, base), {})(memoryview(raw)[start.end() :], start[1])
    parsed = parser.parse_all()
    parser.check_complete()
    parser.file.close()
    return parsed.object, parsed.extra.encoding


def _symbol(item: RObject) -> str:
    return item.value.value.decode(errors="replace") if kind_of(item) == "SYM" else ""


def kind_of(item: RObject) -> str:
    """The name of R's type, such as REAL, STR or VEC."""
    return item.info.type.name if hasattr(item, "info") else "LIST"


def attributes(item: RObject) -> dict[str, RObject]:
    """The attributes of an object, by name."""
    found = item.value[2] if kind_of(item) == "ALTREP" else getattr(item, "attributes", None)
    return found if isinstance(found, dict) else {}


def contents(item: RObject, rows: int | None = None) -> tuple[str, Any]:
    """The type of a vector and its first `rows` values. R's compact forms are written out only that far."""
    if kind_of(item) != "ALTREP":
        value = getattr(item, "value", None)
        value = value[:rows] if isinstance(value, list | np.ndarray) else []
        return kind_of(item), np.ma.masked_equal(value, _NA) if kind_of(item) in ("INT", "LGL") else value
    form, state = _symbol(item.value[0][0]), item.value[1]
    if form.startswith("wrap_"):
        return contents(state[0] if isinstance(state, dict) else state.value[0], rows)
    if form == "deferred_string":
        numbers = floats(contents(state[0], rows)[1]).tolist()
        return "STR", [(0, b"%.15g" % number) if number == number else None for number in numbers]
    if form in ("compact_intseq", "compact_realseq"):
        length, first, step = map(int, state.value)
        length = length if rows is None else min(length, rows)
        check_limit("rows", length)
        return "INT", first + step * np.arange(length)
    return form, []


def floats(values: Any) -> np.ndarray:
    """Numbers with NaN for every kind of NA."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which adding zero makes quiet.
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0.0
