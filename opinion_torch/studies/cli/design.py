"""`opinion-torch design`."""

import math
from typing import Annotated

import typer

import opinion_torch as ot

from ..._support.messages import InputError
from .lists import about, numbers


def design(
    context: typer.Context,
    scale: Annotated[tuple[float, float], about("LO HI", "The ends of the opinion axis.")] = (0, 10),
    times: Annotated[str, about("LIST", "Candidate times after the start.")] = "1:10:1",
    thresholds: Annotated[str | None, about("LIST", "Candidates. By default 19, evenly spaced.")] = None,
    population: Annotated[
        list[str] | None,
        about("LO,HI", "A candidate that starts evenly spread over this range. May be repeated."),
    ] = None,
    initial: Annotated[
        str | None,
        about("FILE", "Candidates from a table like read's: each one's latest wave."),
    ] = None,
    size: Annotated[int, typer.Option(help="Respondents in each wave.")] = 1000,
    first_wave_size: Annotated[
        int | None, typer.Option(help="Respondents who measure the start. By default it is known exactly.")
    ] = None,
    response_noise: Annotated[float, about("SD", "The error to expect in each answer.")] = 0.0,
    edges: Annotated[str | None, about("LIST", "Bins of distance. By default five.")] = None,
    rate: Annotated[
        float, typer.Option(help="A guess, to a factor of 2, of θ between close opinions.")
    ] = 0.5,
    max_thresholds: Annotated[int | None, typer.Option(help="How many thresholds to choose.")] = None,
    max_waves: Annotated[int | None, typer.Option(help="How many times to choose.")] = None,
    max_populations: Annotated[int | None, typer.Option(help="How many populations to choose.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the plausible kernels.")] = 0,
) -> None:
    """Give the error to expect from a planned survey, and choose what to measure within a budget.

    A LIST is numbers like 1,2,5 or FROM:TO:STEP like 1:10:1.
    """
    from ..inference.densities import latest_densities

    if initial is not None and population:
        raise InputError("Give the candidate populations either with --initial or with --population.")
    if initial is not None and getattr(context.get_parameter_source("scale"), "name", "") != "DEFAULT":
        raise InputError("The table in --initial has a scale of its own. Leave out --scale.")
    if initial is not None:
        data = ot.read_table(initial)
        grid, names = ot.Grid(*data.scale), list(data.populations)
        f0 = list(latest_densities(data, grid))
    else:
        grid, names = ot.Grid(*scale), population or [f"{scale[0]:g},{scale[1]:g}"]
        ranges = [numbers(name, "--population") for name in names]
        if any(len(ends) != 2 for ends in ranges):
            raise InputError("--population takes the two ends of a range, like 2,8.")
        f0, names = [grid.uniform(*ends) for ends in ranges], [f"{low:g} to {high:g}" for low, high in ranges]
    bins = grid.edges[::20] - grid.low if edges is None else numbers(edges, "--edges")
    plan = ot.design_survey(
        ot.plausible_kernels(bins, rate, seed=seed),
        f0,
        numbers(times, "--times"),
        grid.edges[5:-1:5] if thresholds is None else numbers(thresholds, "--thresholds"),
        grid=grid,
        size=size,
        first_wave_size=first_wave_size,
        response_noise=response_noise,
        max_populations=max_populations,
        max_waves=max_waves,
        max_thresholds=max_thresholds,
    )
    print("Populations:", "; ".join(names[index] for index in plan.populations))
    print("Times:", ", ".join(f"{time:g}" for time in plan.times))
    print("Thresholds:", ", ".join(f"{round(cut, 12):g}" for cut in plan.thresholds))
    if math.isinf(plan.expected_error):
        print("Expected error: unbounded. This survey cannot see the kernel at some distances.")
    else:
        print(f"Expected error of the kernel: {plan.expected_error:.1%} of its size.")
