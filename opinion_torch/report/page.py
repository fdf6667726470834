"""One self-contained HTML page for a fit, or for a comparison."""

import base64
import io
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import jinja2

from .._devices import with_plain_torch_state
from .._files import write_atomically
from ..comparison import Comparison
from ..inference import summary
from ..inference.model import COMPROMISE, NOISE, kernel_kind
from ..inference.result import FitResult
from . import plots
from .axes import new_axes
from .kernel_plots import draw_pulls, plot_kernel
from .people_plots import draw_moves, moves_table


@with_plain_torch_state
def write_report(
    result: FitResult | Comparison, path: str | os.PathLike, *, title: str = "", overwrite: bool = False
) -> Path:
    """Write the page to `path` and return that. It needs no other file and no network."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists. Write elsewhere, or pass overwrite=True.")

    if isinstance(result, Comparison):
        pictures = {"kernel": _picture(plot_kernel, result), "pull": _picture(draw_pulls, result)}
        arms = {name: _pictures_of_people(arm) for name, arm in result.results.items()}
        return _render("comparison.html", path, comparison=result, title=title, pictures=pictures, arms=arms)

    data, held = result.data, result.validation
    example = data.populations[int(data.waves.argmax())] if len(data.populations) > 1 else None
    pictures = {
        "kernel": _picture(plot_kernel, result),
        "fit": _picture(plots.plot_fit, result),
        "density": _picture(plots.plot_density, result),
    }
    if example is not None:
        pictures["example"] = _picture(plots.plot_fit, result, population=example)
    if held is not None and held.ratio_to_no_change is not None:
        pictures["validation"] = _picture(plots.plot_validation, result)
    settings = {
        "kernel": kernel_kind(result.kernel),
        "cells": result.solver.grid.cells,
        "likelihood": type(result.likelihood).__name__,
        "response noise": "fitted" if result._model.fits(NOISE) else f"{result.response_noise:.3g}",
        "compromise": "fitted" if result._model.fits(COMPROMISE) else f"{result.compromise:.3g}",
        "pace": "free" if result.pace else "steady",
        **asdict(result.settings),
    }
    pictures |= _pictures_of_people(result)
    return _render(
        "page.html", path, result=result, title=title, pictures=pictures, example=example, settings=settings
    )


def _picture(plot: Callable, subject: object, **options: object) -> str:
    buffer = io.BytesIO()
    plot(subject, new_axes(), **options).figure.savefig(buffer, format="svg", dpi=150)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _pictures_of_people(result: FitResult) -> dict[str, str]:
    panel = result.likelihood.panel(result.data)
    if panel is None:
        return {}
    table = moves_table(result, panel)
    return {name: _picture(draw_moves, result, table=table, name=name) for name in ("move", "stay")}


def _render(template: str, path: Path, **values: object) -> Path:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    write_atomically(path, pages.get_template(template).render(summary=summary, **values))
    return path
