"""Following people through three real experiments and one panel. The files are not shipped; see docs/results.md."""

import argparse
import warnings
from pathlib import Path

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where the files are")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # a star marks a fit with a warning

ROUNDS = "response_1,response_2,response_3"
LONG = {"person": "clinician_id", "time": "round", "wave_order": "Initial,Second,Final", "answer": "numans"}
EXPERIMENTS = {
    "clinicians.csv": (
        "net",
        ["Social", "Control"],
        {"population": "trial", "waves": ROUNDS, "scale": (0, 100)},
    ),
    "clinicians_long.csv": (
        "experimental_cond",
        ["Network", "Control"],
        LONG | {"population": "trial_id,patient_demo", "scale": (0, 100)},
    ),
    "estimates.csv": (
        "network",
        ["Decentralized", "Solo"],
        {"population": "group_number,task", "waves": ROUNDS, "axis": "log"},
    ),
}


def shown(number):
    return "{value:.2f} ({lower:.2f} to {upper:.2f})".format(**number)


def row(name, result):
    held, found = result.validation, result.intervals
    losses = " | ".join(f"{loss:.3f}" for loss in held.log_loss.values())
    name, claim = name + "*" * bool(result.warnings), "yes" if result.check.interaction else "no"
    numbers = f"{held.ratio_to_no_change:.2f} | {result.compromise:.2f} | {shown(found.pull)}"
    print(
        f"| {name} | {losses} | {numbers} | {claim} |",
        flush=True,
    )


print(
    "| data | kernel | no interaction | averaging | shares | μ | pull | interaction |\n" + "| --- " * 8 + "|"
)
notes = []
for file, (column, names, layout) in {} if options.quick else EXPERIMENTS.items():
    arms = ot.read_arms(options.folder / file, column, **layout)
    comparison = ot.compare({name: arms[name] for name in names})
    for name, result in comparison.results.items():
        row(f"`{file}`, {name}", result)
    notes.append(f"{file}: the pulls differ by {shown(comparison.differences[0])}")
panel = ot.read_table(
    options.folder / "gss_panel.csv", population="panel", person="person", time="wave", answer="polviews"
)
row("GSS panel", result := ot.analyze(panel, starts=1 if options.quick else None))
print("", *notes, f"GSS panel: the response noise is {shown(result.intervals.response_noise)}", sep="\n")
