"""One self-contained HTML page for a fit."""

import base64
import io
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import jinja2

from .._files import write_atomically
from ..inference import summary
from ..inference.model import kernel_kind
from ..inference.result import FitResult
from . import plots


def write_report(
    result: FitResult, path: str | os.PathLike, *, title: str = "", overwrite: bool = False
) -> Path:
    """Write the page to `path` and return that. It needs no other file and no network."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists. Write elsewhere, or pass overwrite=True.")

    def picture(plot: Callable, **options: str) -> str:
        buffer = io.BytesIO()
        plot(result, plots.new_axes(), **options).figure.savefig(buffer, format="svg", dpi=150)
        return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()

    data, held = result.data, result.validation
    example = data.populations[int(data.waves.argmax())] if len(data.populations) > 1 else None
    pictures = {
        "kernel": picture(plots.plot_kernel),
        "fit": picture(plots.plot_fit),
        "density": picture(plots.plot_density),
    }
    if example is not None:
        pictures["example"] = picture(plots.plot_fit, population=example)
    if held is not None and held.ratio_to_no_change is not None:
        pictures["validation"] = picture(plots.plot_validation)
    settings = {
        "kernel": kernel_kind(result.kernel),
        "cells": result.solver.grid.cells,
        **asdict(result.settings),
    }
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = pages.get_template("page.html").render(
        result=result, title=title, summary=summary, pictures=pictures, example=example, settings=settings
    )
    write_atomically(path, page)
    return path
