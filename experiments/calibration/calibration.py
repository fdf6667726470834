"""How often intervals cover, how wide they are, and how often a claim is made, on simulated people.

Each record is written as soon as it is made, so a stopped run goes on where it was. The short form, which is
the default, takes about twenty minutes on two cores. Delete the file of records after changing the package.
"""

import argparse
import json
import multiprocessing
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import advice
import numpy as np
from advisees import ADVISEES
from crowds import CROWDS
from scenarios import GROUP_EDGES, SCENARIOS, by_rows

import opinion_torch as ot
from opinion_torch.studies.inference.influence import influence_of
from opinion_torch.studies.inference.observed.trials import moves_of
from opinion_torch.studies.inference.shape import shape_of

DESIGNS = [(1, 36), (2, 12), (4, 5), (4, 36), (12, 12), (56, 36)]  # groups, and people in each
OBSERVED = {
    f"{name}, {groups} of {size}": (name, groups, size)
    for groups, size in DESIGNS
    for name in ("the model itself", "see the mean", "bound at 30")
}


def percent(flags):
    return ", ".join(f"{100 * share:.0f}" for share in np.atleast_1d(np.mean(flags, 0)))


def numbers(values):
    return ", ".join("open" if np.isinf(value) else f"{value:.2f}" for value in np.atleast_1d(values))


def column(records, key):
    return np.array([record[key] for record in records if key in record])


def covered(records, truth):
    return (column(records, "lower") <= np.add(truth, 1e-9)) & (column(records, "upper") >= truth)


def widths(records):
    return numbers(
        np.quantile(column(records, "upper") - column(records, "lower"), 0.5, axis=0, method="lower")
    )


def bins_of(found):
    return {part: getattr(found, part) for part in ("values", "lower", "upper", "determined")}


def fit_one(name, rng, number):
    """The verdict takes most of the time, so only every third study gets one."""
    scenario = SCENARIOS[name]
    result = ot.fit(
        scenario.make(rng), ot.PiecewiseConstantKernel(scenario.edges, [0.2] * 4), **scenario.options
    )
    result.intervals = ot.intervals(result)
    claim = {} if number % 3 else {"claimed": ot.check_model(result, suggest=False).interaction}
    return bins_of(result.intervals) | claim


def fit_row(name, records):
    truth, determined = SCENARIOS[name].truth, column(records, "determined")
    inside, claims = covered(records, truth), column(records, "claimed")
    sure = determined & (np.array(truth) > 0)
    return [
        numbers(np.median(column(records, "values"), 0)),
        percent(inside),
        widths(records),
        percent(determined),
        f"{(inside & sure).sum()} of {sure.sum()}",
        f"{claims.sum()} of {len(claims)}",
    ]


def null_one(name, rng, number):
    """Nothing is claimed unless the spread clearly falls, so only such data is fitted."""
    data = SCENARIOS[name].make(rng)
    falls = ot.observe(data).spread_fall["lower"] > 0
    return {"falls": falls, "claimed": falls and ot.check_model(ot.fit(data), suggest=False).interaction}


def null_row(name, records):
    return [percent(column(records, "falls")), percent(column(records, "claimed"))]


def shape_one(name, rng, number):
    """The fit can only withdraw a claim that influence varies, so it is made only where the regressions allow one."""
    data, ones = by_rows(CROWDS[name](rng)), [1.0] * (len(GROUP_EDGES) - 1)
    falls = ot.observe(data).spread_fall["lower"] > 0
    anything = {
        "values": ones,
        "lower": ones,
        "upper": [0.0] * len(ones),
        "determined": ones,
        "parameters": {},
    }
    shape = shape_of(
        data, ot.Intervals(method="", edges=GROUP_EDGES, scatter=None, p_value=0, **anything), falls
    )
    if shape.name == "varies" and not shape.repels:
        shape = shape_of(data, ot.intervals(ot.fit(data)), falls)
    return {"shape": "repels" if shape.repels else shape.name}


def shape_row(name, records):
    counts = Counter(column(records, "shape"))
    return [
        f"{100 * counts[shape] / len(records):.0f}"
        for shape in ("flat", "unclear", "varies", "ends", "repels")
    ]


def measures(answers):
    """The fall in spread, the gap closed and each weight, under `values`, `lower` and `upper`."""
    seen = ot.observe(by_rows(answers), GROUP_EDGES)
    ends = {"values": "value", "lower": "lower", "upper": "upper"}
    return {
        part: [seen.spread_fall[end], seen.gap_closed[end], *seen.weights[part]] for part, end in ends.items()
    }


def observed_one(name, rng, number):
    crowd, groups, size = OBSERVED[name]
    return measures(CROWDS[crowd](rng, groups, size))


@cache
def true_measures(crowd, groups, size):
    """The measures of very many such studies taken together."""
    rng, count = np.random.default_rng(0), min(9000, 100_000 // size) // groups
    return measures(np.concatenate([CROWDS[crowd](rng, groups, size) for _ in range(count)]))["values"]


def observed_row(name, records):
    inside = covered(records, true_measures(*OBSERVED[name]))
    return [percent(inside[:, 0]), percent(inside[:, 1]), percent(inside[:, 2:]), widths(records)]


def read_advice(table):
    options = {"shown": "advice", "population": "question", "person": "person", "scale": (0, 100)}
    return ot.read_table(table, waves="first,second", **options)


def shown_one(name, rng, number):
    data = read_advice(advice.study(rng, **advice.PEOPLE[name]))
    return bins_of(ot.intervals(ot.fit(data, ot.PiecewiseConstantKernel(advice.EDGES), starts=1)))


def shown_row(name, records):
    return [
        numbers(np.median(column(records, "values"), 0)),
        percent(covered(records, advice.WEIGHTS)),
        widths(records),
    ]


def bound_one(name, rng, number):
    result = ot.fit(read_advice(advice.study(rng, advice.bounded, **advice.PEOPLE[name])), "bound")
    return ot.intervals(result).parameters["bound"] | {"converged": result.converged}


def bound_row(name, records):
    values = column(records, "value")
    near, converged = np.abs(values - 30) <= 2, column(records, "converged")
    return [
        numbers(np.median(values)),
        percent(near),
        percent(covered(records, 30)),
        widths(records),
        percent(converged),
    ]


def claims_one(name, rng, number):
    """These claims rest on regressions alone, so nothing is fitted."""
    table, options = ADVISEES[name](rng)
    seen = ot.observe(data := ot.read_table(table, **options))
    influence = influence_of(moves_of(data), seen.weights["edges"])
    shape = "repels" if influence.shape.repels else influence.shape.name
    return {
        "found": influence.found,
        "shape": shape,
        "weights": [seen.weight["value"], seen.unadjusted_weight["value"]],
    }


def claims_row(name, records):
    shapes = column(records, "shape")[:, None] == ["varies", "ends", "repels"]
    return [numbers(column(records, "weights").mean(0)), percent(column(records, "found")), percent(shapes)]


# For each study: its rows, one record, a row's cells, their headings, and the records a row has in the short form.
STUDIES = {
    "kernels": (
        [name for name, scenario in SCENARIOS.items() if scenario.truth],
        fit_one,
        fit_row,
        "median θ | covered, % | median width | determined, % | covered if determined and not zero | claimed",
        12,
    ),
    "nobody": (
        [name for name, scenario in SCENARIOS.items() if not scenario.truth],
        null_one,
        null_row,
        "spread falls, % | interaction claimed, %",
        12,
    ),
    "shapes": (
        list(CROWDS),
        shape_one,
        shape_row,
        "flat, % | unclear, % | varies, % | ends, % | repels, %",
        40,
    ),
    "observed": (
        list(OBSERVED),
        observed_one,
        observed_row,
        "fall, % | gap, % | weights, % | median widths",
        100,
    ),
    "shown": (list(advice.PEOPLE), shown_one, shown_row, "median θ | covered, % | median width", 50),
    "claims": (
        list(ADVISEES),
        claims_one,
        claims_row,
        "mean weight, adjusted and not | influence, % | varies, ends, repels, %",
        100,
    ),
    "bound": (
        ["differ in how much they listen", "all four"],
        bound_one,
        bound_row,
        "median bound | within 2, % | covered, % | median width | converged, %",
        50,
    ),
}


def record(task):
    study, name, stream, number = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ot.FitWarning)  # a doubtful fit counts like any other
        return {"task": task, **STUDIES[study][1](name, np.random.default_rng([number, stream]), number)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"among {', '.join(STUDIES)}; by default all")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="the rows whose names hold one of these texts"
    )
    parser.add_argument(
        "--times", type=float, default=1, help="this many times the records of the short form"
    )
    parser.add_argument("--aside", action="store_true", help="also the scenarios that are kept aside")
    parser.add_argument(
        "--stream", type=int, default=24, help="of seeds; take a new one after changing a rule"
    )
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--records", type=Path, default=Path("runs/calibration.jsonl"))
    parser.add_argument("--quick", action="store_true", help="one record of one row of each study")
    options = parser.parse_args()

    rows = {}
    for study in options.studies or STUDIES:
        names, *_, count = STUDIES[study]
        names = [name for name in names if any(text in name for text in options.only)]
        names = [name for name in names if options.aside or not (name in SCENARIOS and SCENARIOS[name].aside)]
        for name in names[:1] if options.quick else names:
            numbers = range(1 if options.quick else round(count * options.times))
            rows[study, name] = [(study, name, options.stream, number) for number in numbers]

    options.records.parent.mkdir(parents=True, exist_ok=True)
    options.records.touch()
    lines = options.records.read_text("utf-8").splitlines()
    done = {tuple(one["task"]): one for one in (json.loads(line) for line in lines if line.endswith("}"))}
    waiting = sorted(
        (task for tasks in rows.values() for task in tasks if task not in done), key=lambda task: task[3]
    )
    with (
        ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool,
        options.records.open("a", encoding="utf-8") as file,
    ):
        for one in (pool.map if options.jobs > 1 else map)(record, waiting):
            done[one["task"]] = one
            print(f"\n{json.dumps(one)}", end="", file=file, flush=True)

    for study in dict.fromkeys(study for study, _ in rows):
        _, _, cells, headings, _ = STUDIES[study]
        print(f"\n| {study} | records | {headings} |")
        for name, tasks in ((name, tasks) for (own, name), tasks in rows.items() if own == study):
            aside = " (kept aside)" if name in SCENARIOS and SCENARIOS[name].aside else ""
            print(
                f"| {name}{aside} | {len(tasks)} | {' | '.join(cells(name, [done[task] for task in tasks]))} |"
            )


if __name__ == "__main__":
    main()
