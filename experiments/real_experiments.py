"""Following people through three real experiments and one panel. The files are not shipped; see docs/results.md."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where the files are")
parser.add_argument("--quick", action="store_true")
parser.add_argument("--picture", type=Path, help="draw the three experiments into this file")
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
TITLES = [
    "Clinicians' risk\nestimates (2023)",
    "Clinicians' risk\nestimates (2021)",
    "Estimates of\namounts (2017)",
]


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


def draw(comparisons, path):
    """The pulls in all three experiments, and the kernels of the last."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
    ot.plot_kernel(comparisons[-1], right)
    colours = [line.get_color() for line in right.lines]
    for line, label in zip(right.lines, ("saw the others' mean", "control")):
        line.set_label(label)
    right.legend(frameon=False)
    right.set(title="Estimates of amounts: the kernel", ylabel="θ (meetings per round)")
    for place, comparison in enumerate(comparisons):
        for pull, colour, height in zip(comparison.pull.values(), colours, (place - 0.12, place + 0.12)):
            left.plot([pull["lower"], pull["upper"]], [height] * 2, color=colour, lw=2)
            left.plot(pull["value"], height, "o", color=colour)
    left.set_yticks(range(3), TITLES)
    left.set(
        title="How fast people close the gap to their group", xlabel="pull (per round), with its 95% interval"
    )
    left.set(xlim=(0, None), ylim=(2.5, -0.5))
    left.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


print(
    "| data | kernel | no interaction | averaging | shares | μ | pull | interaction |\n" + "| --- " * 8 + "|"
)
notes, comparisons = [], []
for file, (column, names, layout) in {} if options.quick else EXPERIMENTS.items():
    arms = ot.read_arms(options.folder / file, column, **layout)
    comparison = ot.compare({name: arms[name] for name in names})
    for name, result in comparison.results.items():
        row(f"`{file}`, {name}", result)
    comparisons.append(comparison)
    notes.append(f"{file}: the pulls differ by {shown(comparison.differences[0])}")
if options.picture and comparisons:
    draw(comparisons, options.picture)
panel = ot.read_table(
    options.folder / "gss_panel.csv", population="panel", person="person", time="wave", answer="polviews"
)
row("GSS panel", result := ot.analyze(panel, starts=1 if options.quick else None))
print("", *notes, f"GSS panel: the response noise is {shown(result.intervals.response_noise)}", sep="\n")
