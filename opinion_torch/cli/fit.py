"""`opinion-torch fit`."""

import re
import shlex
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import opinion_torch as ot

from .._messages import InputError
from .display import progress_bar
from .lists import number_or_fit, numbers
from .running import CHECKPOINT, REPORT, executor_for, run_folder
from .table_options import with_table


def _option(panel: str, metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **settings)


@with_table
def fit(
    data: "ot.Observations",
    context: typer.Context,
    file: Path,
    kernel: Annotated[str, _option("Model", "KIND", "The form of θ: bins, bound, power or neural.")] = "bins",
    edges: Annotated[str | None, _option("Model", "0,2,4", "The bins of distance, from 0.")] = None,
    terms: Annotated[
        str | None, _option("Model", "A,B", "Extra terms: resets, diffusion, drift, anchor.")
    ] = None,
    response_noise: Annotated[
        str | None, _option("Model", "fit|SD", "The error in each answer. By default fitted if it can be.")
    ] = None,
    compromise: Annotated[
        str | None, _option("Model", "fit|MU", "The fraction of the gap that each moves. By default 0.5.")
    ] = None,
    pace: Annotated[
        str | None, _option("Model", "steady|free", "free: each step between waves has its own speed.")
    ] = None,
    penalty: Annotated[str | None, _option("Model", "smooth|tv", "Penalise jumps between bins.")] = None,
    strength: Annotated[
        float | None, _option("Model", "X", "Of the penalty. By default cross-validated.")
    ] = None,
    cells: Annotated[
        int | None, _option("Model", "N", "Cells of the grid. By default chosen from the answers.")
    ] = None,
    optimizer: Annotated[
        str, _option("Fitting", "NAME", "gauss-newton, algorithm1, spectral or adam.")
    ] = "gauss-newton",
    starts: Annotated[
        int | None, _option("Fitting", "N", "Starting points. By default until they agree.")
    ] = None,
    max_iterations: Annotated[int | None, _option("Fitting", "N", "The most steps for each start.")] = None,
    seed: Annotated[int, _option("Fitting", "N", "For the starts and the bootstrap.", min=0)] = 0,
    bootstrap: Annotated[int, _option("Fitting", "N", "Get intervals from N refits: slower, and safer.")] = 0,
    resample: Annotated[
        str | None, _option("Fitting", "UNIT", "What to resample: populations or respondents.")
    ] = None,
    out: Annotated[
        Path | None, _option("Running", "DIR", "The folder to write. By default a new one in runs/.")
    ] = None,
    resume: Annotated[
        bool, _option("Running", None, "Go on with the stopped run in --out.", "--resume")
    ] = False,
    overwrite: Annotated[bool, _option("Running", None, "Replace the run in --out.", "--overwrite")] = False,
    jobs: Annotated[int, _option("Running", "N", "Processes for starts, folds and refits.", min=1)] = 1,
    scheduler: Annotated[str | None, _option("Running", "ADDRESS", "Run them on this Dask cluster.")] = None,
) -> None:
    """Fit the kernel to a survey table, and say how far to trust it. Writes report.html and result.json."""
    from ..inference.model import named_kernel

    print(*data.notes, sep="\n", flush=True)
    model = named_kernel(kernel, data, seed, None if edges is None else numbers(edges, "--edges"))
    folder, interrupted = run_folder(out, file.stem, resume, overwrite), False
    try:
        with executor_for(jobs, scheduler) as executor, progress_bar() as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", ot.FitWarning)  # the summary shows them
            result = ot.analyze(
                data,
                model,
                terms=[name.strip().lower() for name in terms.split(",")] if terms else [],
                response_noise=number_or_fit(response_noise, "--response-noise"),
                compromise=number_or_fit(compromise, "--compromise"),
                pace=pace,
                penalty=penalty,
                strength=strength,
                grid=None if cells is None else ot.Grid(*data.scale, cells),
                optimizer=optimizer,
                starts=starts,
                max_iterations=max_iterations,
                seed=seed,
                bootstrap=bootstrap,
                resample=resample,
                executor=executor,
                checkpoint=folder / CHECKPOINT,
                # A resumed fit reports its steps again from the first.
                callbacks=[bar, ot.TensorBoardLogger(folder, purge_step=0 if resume or overwrite else None)],
            )
    except ot.Interrupted as stop:
        result, interrupted = stop.result, True
    except InputError:
        if not resume:  # so that the corrected command may use the same folder
            (folder / CHECKPOINT).unlink(missing_ok=True)
        if out is None and not any(folder.iterdir()):
            folder.rmdir()
        raise

    result.provenance["command"] = _command(context)
    result.save(folder, overwrite=True)
    ot.write_report(result, folder / REPORT, title=f"Interaction kernel of {file.name}", overwrite=True)
    print(f"\n{result}")
    print(f"Report: {folder / REPORT}")
    if interrupted:
        print(f"Stopped. To go on, repeat the command with: --out {shlex.quote(str(folder))} --resume")
        raise typer.Exit(130)
    (folder / CHECKPOINT).unlink()


def _command(context: typer.Context) -> str:
    """As it was typed, but without any person's id that --where names."""
    words, person = ["opinion-torch", *(context.obj or [])], context.params.get("person")
    if person:
        condition = re.compile(
            rf"^((?:--where=)?\s*{re.escape(person.strip())}\s*!?=).*", re.IGNORECASE | re.DOTALL
        )
        words = [condition.sub(r"\1ID", word) for word in words]
    return shlex.join(words)
