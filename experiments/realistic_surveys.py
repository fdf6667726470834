"""Coverage and false claims on simulated people who break the model's assumptions. See people.py.

All fits here are to shares; followed_people.py follows people.
"""

import argparse
import warnings

import numpy as np
import people

import opinion_torch as ot

EDGES, TRUTH = [0, 2, 4, 6, 11], np.array([0.8, 0.8, 0, 0])
NOISES = {
    "SD 0": {"sd": 0},
    "SD 0.5": {"sd": 0.5},
    "SD 1": {"sd": 1},
    "heavy tails and a heap": {"sd": 0.7, "heavy": True, "heap": 0.1},
}


def by_rows(answers, top=100):
    waves = [f"r{wave}" for wave in range(answers.shape[1])]
    return ot.read_table(people.rows(answers), population="group", waves=waves, scale=(0, top))


def as_counts(answers, top=100):
    """With no word on who answered, so the fit has to judge whether it is a panel."""
    return ot.read_table(people.counts(answers), scale=(0, top))


def polls(rng, groups=6, size=1500, **noise):
    opinions = people.interacting(rng, lambda r: 0.8 * (r < 4), groups, 50_000, 6)
    return as_counts(people.reported(rng, people.sampled(rng, opinions, size), **noise), 10)


def five_answers(rng, beyond=0.0, size=5000):
    """Each is two points wide, and the error's SD is half a point."""
    views = people.sampled(
        rng, people.interacting(rng, lambda r: 0.8 * (r < 4), 6, 50_000, 3, beyond=beyond), size
    )
    answers = np.array(list("abcde"))[people.reported(rng, views / 2 - 0.5, 0.25, top=4).astype(int)]
    return ot.read_table(people.counts(answers), answers=list("abcde"), scale=(0, 10))


COVERAGE = {name: lambda rng, noise=noise: polls(rng, **noise) for name, noise in NOISES.items()} | {
    "five answers": five_answers,
    "five answers, piled up at the ends": lambda rng: five_answers(rng, beyond=0.15),
}
PANELS = {
    "wobble": (people.wobbling, 100),
    "skewed": (lambda rng: people.wobbling(rng, skewed=True), 100),
    "fixed views": (people.fixed_views, 10),
    "anchor": (people.anchored, 100),
}
NULLS = {
    f"{name}, {form}": lambda rng, make=make, read=read, top=top: read(make(rng), top)
    for name, (make, top) in PANELS.items()
    for form, read in (("by rows", by_rows), ("as counts", as_counts))
} | {"house effects": lambda rng: as_counts(people.house_effects(rng), 10)}


def percent(shares):
    return ", ".join("–" if np.isnan(share) else f"{100 * share:.0f}" for share in shares)


def coverage(surveys):
    results = [ot.fit(data, ot.PiecewiseConstantKernel(EDGES, [0.2] * 4), links=False) for data in surveys]
    found = [ot.intervals(result) for result in results]
    values, lower, upper, determined = (
        np.array([getattr(one, part) for one in found]) for part in ("values", "lower", "upper", "determined")
    )
    inside = (lower <= TRUTH) & (upper >= TRUTH)
    covered = np.where(determined.any(0), (inside & determined).sum(0), np.nan) / determined.sum(0).clip(
        min=1
    )
    return (
        ", ".join(f"{value:.2f}" for value in np.median(values, 0)),
        f"{np.median([result.response_noise for result in results]):.2f}",
        *map(percent, (inside.mean(0), determined.mean(0), covered)),
        percent([np.mean([bool(result.warnings) for result in results])]),
    )


def claims(surveys):
    rejected, claimed = [], []
    for data in surveys:
        result = ot.fit(data, links=False)
        result.intervals = ot.intervals(result)
        rejected.append(result.intervals.p_value < 0.05)  # without which nothing is claimed
        claimed.append(rejected[-1] and ot.check_model(result, suggest=False).interaction)
    return percent([np.mean(rejected)]), percent([np.mean(claimed)])


def compromise(surveys):
    found = [
        ot.intervals(
            ot.fit(data, ot.PiecewiseConstantKernel(EDGES, [0.2] * 4), compromise="fit", response_noise=0)
        )
        for data in surveys
    ]
    cells = []
    for name, truth in (("compromise", 0.2), ("pull", 2 * 0.2 * 0.8)):
        value, lower, upper = np.transpose([list(getattr(one, name).values()) for one in found])
        cells += ["{:.2f} ({:.2f} to {:.2f})".format(*np.median([value, lower, upper], 1))]
        cells += [percent([np.mean((lower <= truth) & (upper >= truth))])]
    return *cells, percent(
        np.mean([(np.array(one.lower) <= 0.8) & (np.array(one.upper) >= 0.8) for one in found], 0)
    )


def small_steps(rng):
    opinions = people.interacting(rng, lambda r: 0.8 + 0 * r, 6, 50_000, 4, compromise=0.2)
    return as_counts(people.reported(rng, people.sampled(rng, opinions, 1500), 0), 10)


STUDIES = [
    (
        "survey | median μ | covered, % | median pull | covered, % | θ covered, %",
        compromise,
        {"μ = 0.2": small_steps},
    ),
    (
        "survey | median θ | median SD | covered, % | determined, % | covered if so, % | warned, %",
        coverage,
        COVERAGE,
    ),
    ("survey | p < 0.05, % | interaction claimed, %", claims, NULLS),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=[name for *_, rows in STUDIES for name in rows])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ot.FitWarning)  # they are counted
    for header, study, rows in STUDIES:
        print(f"\n| {header} |")
        for name in list(rows)[: 1 if options.quick else None]:
            if name in (options.only or rows):
                seeds = range(1 if options.quick else options.surveys)
                surveys = (rows[name](np.random.default_rng([seed, 12])) for seed in seeds)
                print(f"| {name} | {' | '.join(study(surveys))} |", flush=True)
