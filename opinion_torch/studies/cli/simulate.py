"""`opinion-torch simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import opinion_torch as ot

from ..._support.files import write_atomically
from ..._support.messages import InputError
from .lists import about, numbers


def simulate(
    out: Annotated[Path | None, about("FILE", "By default the table is printed.")] = None,
    populations: Annotated[int, typer.Option(min=1, max=10_000, help="How many populations.")] = 6,
    waves: Annotated[int, typer.Option(min=2, max=1_000, help="Polls of each, at times 0, 1, 2...")] = 6,
    size: Annotated[int, typer.Option(min=1, help="Respondents in each poll.")] = 1500,
    edges: Annotated[str, about("LIST", "The kernel's bins of distance.")] = "0,2,4,6,8,11",
    values: Annotated[str, about("LIST", "Its rate in each bin.")] = "0.5,0.3,0.1,0,0",
    agents: Annotated[
        int | None, typer.Option(min=2, max=10**7, help="Poll this many simulated agents, not the equation.")
    ] = None,
    response_noise: Annotated[float, about("SD", "The error in each answer.")] = 0.0,
    compromise: Annotated[float, about("MU", "The fraction of the gap that each moves.")] = 0.5,
    panel: Annotated[
        bool,
        typer.Option(
            "--panel", help="Groups of --size people who all answer each wave, a row for each answer."
        ),
    ] = False,
    shown: Annotated[
        bool,
        typer.Option(
            "--shown",
            help="An advice study: --size people answer --populations questions, and see an opinion between waves.",
        ),
    ] = False,
    control: Annotated[
        int,
        typer.Option(
            min=0,
            max=10_000,
            help="This many more groups in which nobody meets, or questions with nothing shown.",
        ),
    ] = 0,
    seed: Annotated[int, typer.Option(min=0, help="For the populations and the polls.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Make a simulated survey, with answers from 0 to 10, from a known kernel."""
    from ..simulation.example import example_advice, example_panel, example_table

    if out is not None and out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    kernel = ot.PiecewiseConstantKernel(numbers(edges, "--edges"), numbers(values, "--values"))
    if shown and (panel or agents or compromise != 0.5):
        raise InputError(
            "--shown cannot go with --panel, --agents or --compromise: --values are the weights themselves."
        )
    if (control and not (panel or shown)) or (panel and (agents or size < 2)):
        raise InputError(
            "--control needs --panel or --shown, and --panel a --size of at least 2 and no --agents."
        )
    if shown:
        frame = example_advice(kernel, populations, control, waves, size, seed, response_noise)
    elif panel:
        frame = example_panel(kernel, populations, control, waves, size, seed, compromise, response_noise)
    else:
        frame = example_table(kernel, populations, waves, size, agents, seed, compromise, response_noise)
    table = frame.to_csv(index=False, lineterminator="\n")
    if out is None:
        sys.stdout.write(table)
    else:
        write_atomically(out, table)
    print(f"Simulated with θ = {values} between the distances {edges}.", file=sys.stderr)
