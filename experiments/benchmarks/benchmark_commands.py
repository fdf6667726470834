"""Whole commands as a user waits for them, each in a process of its own, for benchmark.py."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
import people

PROGRAM = [sys.executable, "-c", "from opinion_torch.studies.cli.main import main; main()"]
SURVEY = Path(__file__).parents[1] / "simulated_survey.csv"
ROUNDS = "--waves response_1,response_2,response_3"
REAL = {
    "ess.csv": "--where topic=lrscale --population cntry --time year --answer attitude --count dweight",
    "approval_polls.csv": "--time poll_end --population president --answers disapproval,no_opinion,approval "
    "--size sample_size",
    "clinicians.csv": f"--where net=Social --population trial {ROUNDS} --scale 0 100",
    "clinicians_long.csv": "--where experimental_cond=Network --population trial_id,patient_demo --person clinician_id "
    "--time round --wave-order Initial,Second,Final --answer numans --scale 0 100",
    "estimates.csv": f"--where network=Decentralized --population group_number,task {ROUNDS} --axis log",
    "gss_panel.csv": "--population panel --person person --time wave --answer polviews",
    "advice_dates.csv": "--waves first,second --shown advice --population truth --person person",
}


def seconds(*commands):
    """Until all have ended, when they are started together."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        running = [
            subprocess.Popen(
                [*PROGRAM, *map(str, command)], cwd=folder, stdout=subprocess.DEVNULL, stderr=errors
            )
            for command in commands
        ]
        if any([process.wait() for process in running]):  # noqa: C419  # each has to be waited for
            errors.seek(0)
            raise SystemExit(errors.read())
        return time.perf_counter() - began


def against_reading(name, table):
    """The time of `fit`, which is printed beside the mean of a `read` before it and one after."""
    before, fit, after = (seconds([command, *table]) for command in ("read", "fit", "read"))
    read = (before + after) / 2
    print(f"| {name} | {read:.1f} s | {fit:.1f} s | {fit / read:.1f}x |", flush=True)
    return fit


def commands(real_folder):
    """`real_folder` holds the real surveys, or is None."""
    with tempfile.TemporaryDirectory() as folder:
        panel, larger = Path(folder, "anchor.csv"), Path(folder, "larger.csv")
        people.rows(people.anchored(np.random.default_rng(0))).to_csv(panel, index=False)
        fives = people.interacting(np.random.default_rng(0), lambda r: 0.5 + 0 * r, 1000, 5, 3, top=100)
        people.rows(fives.round()).to_csv(small := Path(folder, "fives.csv"), index=False)
        by_rows = ["--population", "group", "--waves", "r0,r1,r2", "--scale", 0, 100]
        tables = {
            "the shipped survey": [SURVEY.resolve()],
            "the anchor panel": [panel, *by_rows],
            "1,000 groups of five": [small, *by_rows],
        }
        for name, options in REAL.items() if real_folder else ():
            tables[f"`{name}`"] = [real_folder.resolve() / name, *options.split()]

        seconds(["fit", *tables["the shipped survey"]])  # compiles, if need be
        print("\n| table | read | fit | fit over read |\n" + "| --- " * 4 + "|")
        alone = {name: against_reading(name, table) for name, table in tables.items()}

        print("\n| ten times the | fit grows by |\n| --- | --- |")
        for name in ("waves", "populations"):
            seconds(["simulate", f"--{name}", 60, "--out", larger, "--overwrite"])
            print(f"| {name} | {seconds(['fit', larger]) / alone['the shipped survey']:.1f}x |", flush=True)

        print("\n| two fits of | side by side, over in turn |\n| --- | --- |")
        for name in list(tables)[:2]:
            together = seconds(*(["fit", *tables[name], "--out", run] for run in "ab"))
            print(f"| {name} | {together / (2 * alone[name]):.2f} |", flush=True)
