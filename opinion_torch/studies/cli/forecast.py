"""`opinion-torch forecast`."""

from pathlib import Path
from typing import Annotated

import typer

import opinion_torch as ot

from ..._support.messages import InputError
from .folders import COMPARISON
from .lists import about
from .running import MaxSteps, MaxWork, limits

MOST_ROWS = 60


def forecast(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder that fit wrote.")],
    at: Annotated[list[str], about("TIME...", "One or more later times, or dates.")],
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    level: Annotated[float, typer.Option(help="The probability that a band holds the poll's share.")] = 0.9,
    size: Annotated[
        float | None, typer.Option(help="Respondents of that poll. By default as in the last.")
    ] = None,
    out: Annotated[Path | None, about("DIR", "By default the run's folder.")] = None,
    max_steps: MaxSteps = None,
    max_work: MaxWork = None,
) -> None:
    """Predict each answer's share at later times. Writes forecast.csv and forecast.png, replacing earlier ones."""
    from ..report.forecast_files import write_forecast
    from ..wording.summary import may_be_zero, verdict

    if (run / COMPARISON).exists():
        raise InputError(f"{run} holds a comparison. Give the folder of one arm inside it.")
    result = ot.load_result(run)
    for name, value in limits(max_steps, max_work).items():
        setattr(result.solver, name, value)
    table = result.forecast([*at, *(more or [])], level=level, size=size)
    paths = write_forecast(result, table, out or (run if run.is_dir() else run.parent))
    times = table["time"].astype(str) if result.data.calendar else table["time"].map("{:.12g}".format)
    share, lower, upper = (table[part].map("{:.1%}".format) for part in ("share", "lower", "upper"))
    shown = table.assign(time=times, share=share, **{f"{100 * level:g}% band": lower + " to " + upper})
    print(shown.drop(columns=["lower", "upper"]).head(MOST_ROWS).to_string(index=False, col_space=8))
    if len(table) > MOST_ROWS:
        print(f"The other {len(table) - MOST_ROWS:,} rows are in the file.")
    print("Shares are of the people who give one of these answers.")
    if result.pace and not may_be_zero(result):
        print(
            f"The forecast assumes the pace of the last step: {result.pace[-1]:.2g} times that of the first."
        )
    print(f"The fit's verdict: {verdict(result)}")
    for text in result.warnings:
        print(f"Warning: {text}")
    print("Wrote", " and ".join(map(str, paths)))
