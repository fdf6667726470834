"""Held-out error on real surveys, over that of "no change". The files are not shipped; see docs/results.md."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where the survey files are")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # a star marks a refit that did not converge

ESS = {"population": "cntry", "time": "year", "answer": "attitude", "count": "dweight"}
CLINICIANS = {"population": "trial", "waves": ["response_1", "response_2", "response_3"], "scale": (0, 100)}
VIEWS = ["Extremely Liberal", "Liberal", "Slightly Liberal", "Moderate, Middle of the Road"]
VIEWS += ["Slightly Conservative", "Conservative", "Extremely Conservative"]
IMPEACH = {
    "where": {"Category": "impeach_and_remove"},
    "time": "End",
    "answers": "No,Unsure,Yes",
    "size": "SampleSize",
}
SURVEYS = {
    "GSS political views": (
        "gss_polviews.csv",
        {"time": "year", "answer": "polviews", "weight": "wtssps", "answers": VIEWS},
    ),
    "ESS left-right": ("ess.csv", ESS | {"where": {"topic": "lrscale"}}),
    "ESS life satisfaction": ("ess.csv", ESS | {"where": {"topic": "stflife"}}),
    "Clinicians, social": ("clinicians.csv", CLINICIANS | {"where": {"net": "Social"}}),
    "Clinicians, control": ("clinicians.csv", CLINICIANS | {"where": {"net": "Control"}}),
    "Brexit polls": (
        "brexit_polls.csv",
        {"time": "enddate", "answers": "remain,undecided,leave", "size": "samplesize"},
    ),
    "Impeachment polls": ("impeachment_polls.csv", IMPEACH),
    "YouGov tracker": (
        "yougov_tracker.xlsx",
        {"answers": "Oppose,No opinion,Support", "size": "Unweighted base"},
    ),
}
NO_KERNEL = ot.PiecewiseConstantKernel([0, 1], [0]).requires_grad_(False)
ALL = ["resets", "diffusion", "drift"]
MODELS = {
    "kernel": ("bins", []),
    "kernel + resets": ("bins", ["resets"]),
    "resets alone": (NO_KERNEL, ["resets"]),
    "kernel + all terms": ("bins", ALL),
    "all terms alone": (NO_KERNEL, ALL),
}


def band_coverage(data, year):
    """How often the 90% bands hold the shares of this wave, given the waves before it."""
    asked = [p for p in range(len(data.populations)) if year in data.times[p] and data.times[p, 0] < year]
    bands = (
        ot.fit(data.keep_waves(data.times < year), terms=["resets"], response_noise=0)
        .forecast([year])
        .set_index("population")
    )
    bands = bands.loc[[data.populations[p] for p in asked]]
    polled = np.diff(data.shares[asked][data.times[asked] == year], prepend=0, append=1).ravel()
    return (bands.lower <= polled) & (polled <= bands.upper)


print(f"| survey | past average | {' | '.join(MODELS)} |\n" + "| --- " * (2 + len(MODELS)) + "|")
coverages = []
for name, (file, layout) in list(SURVEYS.items())[: 1 if options.quick else None]:
    data, after = ot.read_table(options.folder / file, **layout), 2012 if file == "ess.csv" else None
    held = [
        ot.validate(ot.fit(data, kernel, terms=terms, starts=1, response_noise=0, links=False), after=after)
        for kernel, terms in MODELS.values()
    ]
    ratios = [f"{one.ratio_to_no_change:.3f}" + "*" * (not one.converged) for one in held]
    average = held[0].ratio_to_no_change / held[0].ratio_to_past_average
    print(f"| {name} | {average:.3f} | {' | '.join(ratios)} |", flush=True)
    if after:
        inside = np.concatenate([band_coverage(data, year) for year in (2014, 2016, 2018)])
        coverages.append(
            f"{name}: 90% bands with resets hold {inside.mean():.1%} of {len(inside)} shares, 2014 to 2018"
        )
print("", *coverages, sep="\n")
