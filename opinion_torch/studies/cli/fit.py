"""`opinion-torch fit`."""

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import opinion_torch as ot

from ..._support.messages import as_typed
from .folders import CHECKPOINT, REPORT, clear_forecasts, run_folders
from .lists import about, number_or_fit, numbers
from .running import MaxSteps, MaxWork, executor_for, limits
from .table_options import table_notes, with_table

# The options that `analyze` takes as they are.
PASSED_ON = (
    "pace",
    "links",
    "penalty",
    "strength",
    "optimizer",
    "starts",
    "max_iterations",
    "seed",
    "bootstrap",
    "resample",
    "device",
)
_model, _fitting, _running = (partial(about, panel=name) for name in ("Model", "Fitting", "Running"))


@with_table
def fit(
    arms: "dict[str, ot.Observations]",
    context: typer.Context,
    file: Path,
    kernel: Annotated[str, _model("KIND", "The form of θ: bins, bound, power or neural.")] = "bins",
    edges: Annotated[str | None, _model("0,2,4", "The bins of distance, from 0.")] = None,
    terms: Annotated[str | None, _model("A,B", "Extra terms: resets, diffusion, drift, anchor.")] = None,
    response_noise: Annotated[
        str | None, _model("fit|SD", "The error in each answer. By default fitted if it can be.")
    ] = None,
    compromise: Annotated[
        str | None,
        _model(
            "fit|MU",
            "The fraction of the gap that each moves. By default fitted for people, else 0.5.",
        ),
    ] = None,
    pace: Annotated[
        str | None, _model("steady|free", "free: each step between waves has its own speed.")
    ] = None,
    links: Annotated[
        bool | None,
        _model(
            None,
            "Follow each person. By default yes, if the table says who is who.",
            show_default=False,
        ),
    ] = None,
    compare: Annotated[
        str | None,
        _model("COL,...", "Fit each value of these columns as an arm, and compare the arms."),
    ] = None,
    penalty: Annotated[str | None, _model("smooth|tv", "Penalise jumps between bins.")] = None,
    strength: Annotated[
        float | None, _model("X", "Of the penalty; 0 for none. By default it is chosen.")
    ] = None,
    cells: Annotated[
        int | None, _model("N", "Cells of the grid. By default chosen from the answers.")
    ] = None,
    optimizer: Annotated[
        str, _fitting("NAME", "gauss-newton, algorithm1, spectral or adam.")
    ] = "gauss-newton",
    starts: Annotated[int | None, _fitting("N", "Starting points. By default until they agree.")] = None,
    max_iterations: Annotated[int | None, _fitting("N", "The most steps for each start.")] = None,
    seed: Annotated[int, _fitting("N", "For the starts and the bootstrap.", min=0)] = 0,
    bootstrap: Annotated[int, _fitting("N", "Get intervals from N refits, which is slower.")] = 0,
    resample: Annotated[str | None, _fitting("UNIT", "What to resample: populations or respondents.")] = None,
    out: Annotated[
        Path | None, _running("DIR", "The folder to write. By default a new one in runs/.")
    ] = None,
    resume: Annotated[bool, _running(None, "Go on with the stopped run in --out.", "--resume")] = False,
    overwrite: Annotated[bool, _running(None, "Replace the run in --out.", "--overwrite")] = False,
    jobs: Annotated[int, _running("N", "Processes for starts, folds and refits.", min=1)] = 1,
    scheduler: Annotated[str | None, _running("ADDRESS", "Run them on this Dask cluster.")] = None,
    device: Annotated[str | None, _running("NAME", "Solve on this device, such as cuda.")] = None,
    max_steps: MaxSteps = None,
    max_work: MaxWork = None,
) -> None:
    """Fit the kernel to a survey table, and say how far to trust it. Writes report.html and result.json."""
    from ..inference.model import named_kernel, report_edges
    from ..wording import observed

    print(*table_notes(arms), sep="\n", flush=True)
    options: dict[str, Any] = {
        "kernel": named_kernel(
            kernel, next(iter(arms.values())), seed, None if edges is None else numbers(edges, "--edges")
        ),
        "terms": [name.strip().lower() for name in terms.split(",")] if terms else [],
        "response_noise": number_or_fit(response_noise, "--response-noise"),
        "compromise": number_or_fit(compromise, "--compromise"),
        "grid": None if cells is None else ot.Grid(*next(iter(arms.values())).scale, cells),
        **{name: context.params[name] for name in PASSED_ON},
        **limits(max_steps, max_work),
    }
    with (
        run_folders(out, file.stem, list(arms) if compare else [], resume, overwrite) as (top, folders),
        executor_for(jobs, scheduler) as executor,
    ):
        for name, arm in arms.items():
            if text := observed.text(arm, ot.observe(arm, report_edges(options["kernel"], arm))):
                print(f"\n{compare} {name}" if compare else "", text, sep="\n", flush=True)
        results = {}
        for number, (name, folder) in enumerate(zip(arms, folders), 1):
            count = f"arm {number} of {len(folders)}, " if compare else ""
            title = f"Interaction kernel of {file.name}" + (f", {compare} {name}" if compare else "")
            results[name] = _run(arms[name], folder, title, count, context, top, executor=executor, **options)
        if compare:
            comparison, title = ot.compare(results), f"{file.name}, compared by {compare}"
            comparison.save(top, overwrite=True)
            ot.write_report(comparison, top / REPORT, title=title, overwrite=True)
            print(f"\n{comparison}\nReport: {top / REPORT}")


def _run(
    data: "ot.Observations",
    folder: Path,
    title: str,
    count: str,
    context: typer.Context,
    top: Path,
    **options: Any,
) -> "ot.FitResult":
    """Analyze, save and print one table or arm. Ctrl-C saves the best so far and exits."""
    from ..inference.search.progress import REPORTING, announce
    from ..wording.summary import Summary
    from .display import showing_progress

    interrupted, again = False, context.params["resume"] or context.params["overwrite"]
    with showing_progress(count) as display:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ot.FitWarning)  # the summary shows them
                # A resumed fit reports its steps again from the first.
                logger = ot.TensorBoardLogger(folder, purge_step=0 if again else None)
                result = ot.analyze(
                    data, checkpoint=folder / CHECKPOINT, callbacks=[display, logger], **options
                )
        except ot.Interrupted as stop:
            result, interrupted = stop.result, True
        announce(REPORTING)
        result.provenance["command"] = _command(context)
        result.provenance |= {"arm": folder.name} if folder != top else {}
        clear_forecasts(top, folder)
        result.save(folder, overwrite=True)
        ot.write_report(result, folder / REPORT, title=title, overwrite=True)
    summary = Summary(result, with_observed=False)  # that part was printed before the fit
    print(f"\n{title}\n{summary}" if folder != top else f"\n{summary}")
    print(f"Report: {folder / REPORT}")
    if interrupted:
        without = " without --overwrite, and" * context.params["overwrite"]
        print(
            f"Stopped. To go on, repeat the command{without} with: {as_typed(['--out', str(top), '--resume'])}"
        )
        raise typer.Exit(130)
    return result


def _command(context: typer.Context) -> str:
    """As it was typed, but without any person's id that --where names."""
    words, person = ["opinion-torch", *(context.obj or [])], context.params.get("person")
    if person:
        condition = re.compile(
            rf"^((?:--where=)?\s*{re.escape(person.strip())}\s*!?=).*", re.IGNORECASE | re.DOTALL
        )
        words = [condition.sub(r"\1ID", word) for word in words]
    return as_typed(words)
