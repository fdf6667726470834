"""A forecast as a table and a picture on disk."""

import io
import math
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from ..._support.files import write_atomically
from ...training.axes import SIZE
from ..analysis.result import FitResult
from ..tables import write_csv
from .plots import plot_forecast

MOST_PANELS = 12


def write_forecast(result: FitResult, forecast: pd.DataFrame, folder: Path) -> tuple[Path, Path]:
    """Write `forecast.csv` and `forecast.png`, with a panel for each of the first populations."""
    text, picture, names = io.StringIO(), io.BytesIO(), result.data.populations
    write_csv(forecast, text)
    columns = min(3, len(names))
    rows = math.ceil(min(MOST_PANELS, len(names)) / columns)
    figure = Figure(figsize=(SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
    for place, name in enumerate(names[:MOST_PANELS], 1):
        plot_forecast(result, forecast, figure.add_subplot(rows, columns, place), population=name)
    if len(names) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(names)} populations")
    figure.savefig(picture, format="png", dpi=130)
    paths = folder / "forecast.csv", folder / "forecast.png"
    write_atomically(paths[0], text.getvalue())
    write_atomically(paths[1], picture.getvalue())
    return paths
