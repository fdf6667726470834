"""R's rds and rda files, through rdata, which runs none of the code that they may hold."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._messages import InputError
from ..limits import check_limit
from ..options import Options
from ..table import Table
from .faults import TOO_BIG, extra, reading
from .header import table_from_frame
from .labels import apply_labels
from .packing import choose

Attributes = Mapping[str, Any]


def r_data(path: Path, options: Options) -> Table:
    """The data frame in an rds or rda file that has been unpacked."""
    rdata = extra("rdata", "R")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _moments,
        "haven_labelled": _labelled,
        "labelled": _labelled,
    }
    compact = {name: _bounded(name, expand) for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()}
    with reading(path):
        parsed = rdata.parser.parse_data(path.read_bytes(), altrep_constructor_dict=compact)
        found = rdata.conversion.convert(parsed, classes, default_encoding=options.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. In R, save as.data.frame() of the table.")
    frame = frames[choose(list(frames), options.sheet, path.name)]
    notes: list[str] = []
    labels, missing = (frame.attrs.pop(name) for name in ("labels", "missing"))
    return table_from_frame(apply_labels(frame, labels, missing, options, notes), options, notes)


def _bounded(name: bytes, expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """R stores 1:n in a few bytes, so its length is checked before it is written out."""

    def checked(state: Any) -> Any:
        check_limit("rows", int(state.value[0]), TOO_BIG)
        return expand(state)

    return checked if name.startswith(b"compact_") else expand


def _frame(columns: Mapping[str, Any], attributes: Attributes) -> pd.DataFrame:
    """The columns that hold one value in each row, with their labels and missing values in `attrs`."""
    series = {}
    for name, values in columns.items():
        if isinstance(values, np.ndarray | pd.Categorical | pd.Index | pd.Series) and values.ndim == 1:
            check_limit("rows", len(values), TOO_BIG)
            series[str(name)] = pd.Series(_floats(values) if np.ma.is_masked(values) else values)
    frame = pd.DataFrame(series)
    for part in ("labels", "missing"):
        frame.attrs[part] = {
            str(name): getattr(v, "attrs", {}).get(part) or {} for name, v in columns.items()
        }
    row_names = np.asarray(attributes.get("row.names", ()))
    if row_names.dtype.kind == "U" and len(row_names) == len(frame):
        frame.index = pd.Index(row_names)
    return frame


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = pd.Index([str(level) if level is not None else "NA" for level in attributes["levels"]])
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, levels, "ordered" in attributes["class"])


def _moments(seconds: Any, attributes: Attributes) -> pd.DatetimeIndex:
    """By the wall clock of their own time zone, so that midnight stays on its day."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _labelled(values: Any, attributes: Attributes) -> Any:
    """A column that haven took from Stata or SPSS."""
    if np.asarray(values).dtype.kind not in "fi":
        return values
    column, labels = pd.Series(_floats(values)), attributes.get("labels")
    if labels is not None and hasattr(labels, "coords"):  # rdata gives a vector with names as an xarray
        column.attrs["labels"] = dict(
            zip(labels.values.tolist(), map(str, labels.coords[labels.dims[0]].values))
        )
    column.attrs["missing"] = [(code, code) for code in attributes.get("na_values", ())]
    if "na_range" in attributes:
        column.attrs["missing"].append(tuple(attributes["na_range"]))
    return column
