"""Following people through simulated experiments of agents: errors, coverage, equal arms and false claims."""

import argparse
import dataclasses
import warnings

import numpy as np
import people
from realistic_surveys import PANELS, by_rows, percent

import opinion_torch as ot

EDGES, TRUTH, COMPROMISE = [0, 20, 40, 60, 100], np.array([0.8, 0.6, 0.3, 0.1]), 0.3
EXPERIMENTS = {
    "56 of 36": (56, 36, 0),
    "56 of 36, noisy": (56, 36, 4),
    "12 of 12": (12, 12, 0),
    "60 of 5": (60, 5, 0),
}


def kernel(gaps):
    return TRUTH[np.searchsorted(EDGES[1:-1], gaps, side="right")]


def experiment(rng, groups, size, noise, against_shares):
    """The fit, the true pull, and the kernel's error with and without links."""
    opinions = people.interacting(rng, kernel, groups, size, 3, top=100, compromise=COMPROMISE)
    gaps = np.abs(opinions[:, 0, None] - opinions[:, 0, :, None])
    data, start = (
        by_rows(people.reported(rng, opinions, noise, top=100)),
        ot.PiecewiseConstantKernel(EDGES, [0.3] * 4),
    )
    fits = [ot.fit(data, start, links=links) for links in (True, False)[: 1 + against_shares]]
    fits[0].intervals = ot.intervals(fits[0])
    errors = [ot.relative_error(fit.kernel, ot.PiecewiseConstantKernel(EDGES, TRUTH)) for fit in fits]
    return fits[0], 2 * COMPROMISE * np.average(kernel(gaps), weights=gaps**2), errors


def coverage(name, seeds):
    groups, size, noise = EXPERIMENTS[name]
    rngs = (np.random.default_rng([seed, 15]) for seed in seeds)
    results, pulls, errors = zip(*(experiment(rng, groups, size, noise, size == 36) for rng in rngs))
    found = [result.intervals for result in results]
    inside = np.array([(np.array(one.lower) <= TRUTH) & (np.array(one.upper) >= TRUTH) for one in found])
    determined = np.array([one.determined for one in found])
    pairs = [ot.compare({"a": a, "b": b}).differences[0] for a, b in zip(results[::2], results[1::2])]
    return (
        " against ".join(f"{error:.2f}" for error in np.median(errors, 0)),
        f"{np.median([result.compromise for result in results]):.3f}",
        f"{np.median([result.pull / pull for result, pull in zip(results, pulls)]):.2f}",
        percent(determined.mean(0)),
        percent(
            np.where(determined.any(0), (inside & determined).sum(0), np.nan) / determined.sum(0).clip(min=1)
        ),
        percent(
            [np.mean([one.compromise["lower"] <= COMPROMISE <= one.compromise["upper"] for one in found])]
        ),
        percent(
            [np.mean([one.pull["lower"] <= pull <= one.pull["upper"] for one, pull in zip(found, pulls)])]
        ),
        f"{sum(pair['lower'] <= 0 <= pair['upper'] for pair in pairs)} of {len(pairs)}",
        percent([np.mean([bool(result.warnings) for result in results])]),
    )


def dropping_out(rng, answers):
    """After each wave a tenth leave for good; or four in ten, if their answer was among the outer third."""
    distance = np.abs(answers - np.median(answers, axis=2, keepdims=True))
    leaves = rng.random(answers.shape) < np.where(distance > np.quantile(distance, 2 / 3), 0.4, 0.1)
    return np.where(leaves.cumsum(1) > leaves, np.nan, answers)


def claimed(data):
    """The verdict. To save time the dear tests are first taken as passed, and made only while a claim is possible."""
    rough = ot.fit(data, starts=1, max_iterations=1)
    rough.settings = dataclasses.replace(rough.settings, max_iterations=200)
    zeros = {name: [0.0] for name in ("values", "lower", "upper")}
    rough.intervals = ot.Intervals(
        method="", edges=[0, 1], determined=[False], parameters={}, scatter=None, p_value=0, **zeros
    )
    untested = dict.fromkeys(("error", "ratio_to_no_change", "ratio_to_past_average"))
    losses = {"model": 1e9, "no_interaction": np.inf, "averaging": np.inf}
    rough.validation = ot.Validation(scheme="none", shares=0, converged=True, log_loss=losses, **untested)
    check = ot.check_model(rough)
    if not (check.interaction or any("predicts people's answers" in text for text in check.findings)):
        return False
    rough.validation = ot.validate(rough)  # its folds do not use the fitted values
    return ot.check_model(rough).interaction and ot.check_model(ot.fit(data)).interaction


def false_claims(name, seeds):
    (make, top), claims = PANELS[name.removesuffix(", dropouts")], []
    for seed in seeds:
        answers = make(rng := np.random.default_rng([seed, 12]))
        claims.append(claimed(by_rows(answers if name in PANELS else dropping_out(rng, answers), top)))
    return [percent([np.mean(claims)])]


NULLS = [name + ending for name in PANELS for ending in ("", ", dropouts")]
STUDIES = [
    (
        "groups | error | median μ | pull over the truth | determined, % | covered if so, % | μ covered, % | "
        "pull covered, % | equal arms | warned, %",
        coverage,
        EXPERIMENTS,
    ),
    ("panel | interaction claimed, %", false_claims, NULLS),
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--surveys", type=int, default=100)
parser.add_argument("--only", nargs="+", choices=[*EXPERIMENTS, *NULLS])
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # they are counted
for header, study, rows in STUDIES:
    print(f"\n| {header} |")
    for name in rows:
        if name in (options.only or (["12 of 12", "wobble"] if options.quick else rows)):
            print(
                f"| {name} | {' | '.join(study(name, range(1 if options.quick else options.surveys)))} |",
                flush=True,
            )
