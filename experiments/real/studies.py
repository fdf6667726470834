"""Three real experiments, one panel and two records of advice. The files are not shipped; see docs/results.md."""

import argparse
import warnings
from pathlib import Path

import opinion_torch as ot

ROUNDS = "response_1,response_2,response_3"
CLINICIANS = {"population": "trial", "waves": ROUNDS, "scale": (0, 100)}
LONG = {"person": "clinician_id", "time": "round", "wave_order": "Initial,Second,Final", "answer": "numans"}
EXPERIMENTS = {
    "clinicians.csv": ("net", ["Social", "Control"], CLINICIANS),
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
ADVICE = {
    "advice_dates.csv": (
        [0, 5, 10, 20, 40, 200],
        {"waves": "first,second", "shown": "advice", "population": "truth", "person": "person"},
    ),
    "clinicians_shown.csv": (
        [0, 10, 20, 40, 100],
        CLINICIANS | {"waves": "response_1,response_2", "shown": "neighbor_avg_1", "where": "net=Social"},
    ),
}


def with_limits(number):
    return "{value:.2f} ({lower:.2f} to {upper:.2f})".format(**number)


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def print_heading(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_arm(name, result):
    seen, check = result.observed, result.check
    print_row(
        name + "*" * bool(result.warnings),
        *map(with_limits, (seen.spread_fall, seen.gap_closed, result.intervals.pull)),
        ", ".join(f"{loss:.3f}" for loss in result.validation.log_loss.values()),
        "yes" if check.interaction else "no",
        check.shape,
    )


def analyze_advice(folder, file):
    edges, layout = ADVICE[file]
    return ot.analyze(ot.read_table(folder / file, **layout), ot.PiecewiseConstantKernel(edges))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files are")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ot.FitWarning)  # a star marks a fit with a warning

    print_heading("data", "fall in spread", "gap closed", "pull", "log losses", "interaction", "shape")
    for file, (column, names, layout) in {} if options.quick else EXPERIMENTS.items():
        arms = ot.read_arms(options.folder / file, column, **layout)
        comparison = ot.compare({name: arms[name] for name in names})
        for name, result in comparison.results.items():
            print_arm(f"`{file}`, {name}", result)
        (pair,) = comparison.differences
        print_row(
            "the difference", *map(with_limits, (pair["spread_fall"], pair["gap_closed"], pair)), "", "", ""
        )
    panel = ot.read_table(
        options.folder / "gss_panel.csv", population="panel", person="person", time="wave", answer="polviews"
    )
    print_arm("GSS panel", ot.analyze(panel, starts=1 if options.quick else None))

    print_heading("data", "edges", "θ", "half-widths", "held-out error over no change, one weight", "shape")
    for file in ADVICE:
        result = analyze_advice(options.folder, file)
        found, held = result.intervals, result.validation
        print_row(
            f"`{file}`",
            ", ".join(f"{edge:g}" for edge in found.edges),
            ", ".join(f"{value:.2f}" for value in found.values),
            ", ".join(f"{(upper - lower) / 2:.2f}" for lower, upper in zip(found.lower, found.upper)),
            f"{held.ratio_to_no_change:.2f}, {held.ratio_to_one_weight:.2f}",
            result.check.shape,
        )


if __name__ == "__main__":
    main()
