"""R's rds and rda files, of which only the columns that may be needed are converted."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...._support.messages import InputError
from ..cells import key, text
from ..options import Options
from ..table import Table
from ..wording import quoted
from .faults import extra, reading
from .header import table_from_frame
from .labels import with_labels
from .packing import choose
from .r_columns import Converter, UnreadableError, as_codes
from .r_objects import RObject, attributes, contents, parse
from .statistical import read_within_limits


def r_data(path: Path, options: Options) -> Table:
    """The data frame in an rds or rda file that has been unpacked."""
    extra("rdata", "R")
    with reading(path):
        top, native = parse(path.read_bytes())
        # Where R's own encoding is ASCII, any other bytes have come from a file, most likely in UTF-8.
        native = "utf-8" if not native or re.search("ASCII|ANSI_X", native) else native
        r = Converter(options.encoding or native)
        frames = _frames(top, path.stem, r)
        if not frames:
            raise InputError(f"{path.name} holds no data frame. In R, save as.data.frame() of the table.")
        frame = frames[choose(list(frames), options.sheet, path.name)]
        header, items = [name or "" for name in r.attribute(frame, "names")], contents(frame)[1]
        row_names = attributes(frame).get("row.names")
        kind, numbers = contents(row_names)
        # R stores the row names 1 to n as NA and n, with either sign.
        length = abs(int(numbers[1])) if np.ma.is_masked(numbers) else len(numbers)
        if kind == "STR":
            header, items = ["index", *header], [row_names, *items]

    def read(places: list[int], rows: int | None) -> Table:
        named = options.column_keys()
        columns, faults, notes = [], {}, []  # type: ignore[var-annotated]
        for place in places:
            name, item = header[place], items[place]
            try:
                column, remark = r.column(item, length, rows)
                own = notes if key(name) in named else []
                own += [f"Column {quoted(name)} {remark}"] if remark else []
                columns.append(_labelled(column.rename(name), item, frame, r, options, own))
            except UnreadableError as error:
                faults[text(name)] = str(error)
                columns.append(pd.Series(None, range(rows or length), object, name))
        table = table_from_frame(pd.concat(columns or [pd.DataFrame()], axis=1), options, notes, header)
        return replace(table, faults=faults)

    return read_within_limits(path, header, length, read, options)


def _frames(top: RObject, name: str, r: Converter) -> dict[str, RObject]:
    """The data frames by name: the file's one object, or those in its workspace or list."""
    if "data.frame" in r.attribute(top, "class"):
        return {name: top}
    objects = top if isinstance(top, dict) else r.named(top)
    return {str(name): item for name, item in objects.items() if "data.frame" in r.attribute(item, "class")}


def _labelled(
    column: pd.Series, item: RObject, frame: RObject, r: Converter, options: Options, notes: list[str]
) -> pd.Series:
    """A column with its labels and missing values, wherever haven, sjlabelled or foreign have put them."""
    name, own, shared = str(column.name), attributes(item), attributes(frame)
    source = own.get("labels") or own.get("value.labels")
    sets, names = r.attribute(frame, "val.labels"), r.attribute(frame, "names")
    if not source and any(sets) and column.dtype.kind in "if":
        if len(sets) == len(names):
            source = r.named(shared.get("label.table")).get(sets[names.index(name)])
        else:
            notes.append(
                f"Column {quoted(name)} was read without Stata's labels, which are for other columns."
            )
    labels = r.labels(source)
    missing = r.missing(item)
    if labels and column.dtype.kind == "O":
        column, missing = as_codes(column, missing)
    elif column.dtype.kind == "b" and column.hasnans:  # Options may name these by word or by number.
        column, labels = column.astype(float), labels or {0: "False", 1: "True"}
    return with_labels(column, labels, missing, options, notes)
