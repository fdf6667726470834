"""One self-contained HTML page for a fit, or for a comparison."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path

import jinja2
import matplotlib as mpl

from ..._support.devices import with_plain_torch_state
from ..._support.files import write_atomically
from ...training.axes import ARM_COLOURS, new_axes
from ..analysis.comparison import Comparison
from ..analysis.result import FitResult
from ..inference.model import COMPROMISE, NOISE, kernel_kind
from ..wording import numbers, observed, summary
from . import plots
from .kernel_plots import plot_kernel
from .observed_plots import draw_gaps, draw_outcomes, draw_spreads, draw_weights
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
        drawn = dict(list(result.results.items())[: len(ARM_COLOURS)])
        pictures = _of_observed(drawn) | {"kernel": _picture(plot_kernel, replace(result, results=drawn))}
        return _render("comparison.html", path, comparison=result, title=title, pictures=pictures)

    data, held, fitted_to = result.data, result.validation, result.likelihood.fitted_to
    example = data.populations[int(data.waves.argmax())] if len(data.populations) > 1 else None
    pictures = _of_observed({"": result}) | {"kernel": _picture(plot_kernel, result)}
    if fitted_to == "moves":
        pictures |= {} if result._saw_nothing else {"outcomes": _picture(draw_outcomes, result)}
    else:
        pictures |= {"fit": _picture(plots.plot_fit, result), "density": _picture(plots.plot_density, result)}
        if example is not None:
            pictures["example"] = _picture(plots.plot_fit, result, population=example)
    if fitted_to == "answers":
        table = moves_table(result)
        pictures |= {name: _picture(draw_moves, result, table=table, name=name) for name in ("move", "stay")}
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
    return _render(
        "page.html", path, result=result, title=title, pictures=pictures, example=example, settings=settings
    )


def _picture(plot: Callable, subject: object, **options: object) -> str:
    buffer = io.BytesIO()
    # The browser sets the text, so it does not matter which scripts matplotlib's own font lacks.
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plot(subject, new_axes(), **options).figure.savefig(buffer, format="svg", dpi=150)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _of_observed(arms: Mapping[str, FitResult]) -> dict[str, str]:
    """The pictures of what people did, as far as the data has each measure."""
    seen = [arm.observed for arm in arms.values()]
    plots = [
        ("spread", draw_spreads, all(one.spread_fall and not one.weight for one in seen)),
        ("gaps", draw_gaps, any(one.weights for one in seen)),
        ("weights", draw_weights, any(one.weights and (len(arms) > 1 or not one.weight) for one in seen)),
    ]
    return {name: _picture(plot, arms) for name, plot, measured in plots if measured}


def _render(template: str, path: Path, **values: object) -> Path:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    write_atomically(
        path,
        pages.get_template(template).render(numbers=numbers, observed=observed, summary=summary, **values),
    )
    return path
