"""The arms of an experiment in words and rows."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._support.messages import option
from ..inference.clock import wave_times
from ..inference.diagnostics.moments import spreads_out
from ..inference.observed.measures import independent_difference
from ..inference.records import Fitted
from ..inference.robust import sign_of
from . import summary
from .findings import fewer_bins
from .numbers import decimal, distances, number, percent, with_limits

Arms = Mapping[str, Fitted]
# For each measure: its heading, the form of its numbers, and what it means if it is larger in one arm.
MEASURES = {
    "weight": (
        "weight on what was shown",
        decimal,
        "People put more weight on what they were shown in {} than in {}",
    ),
    "spread_fall": ("fall in spread", percent, "People draw together more in {} than in {}"),
    "gap_closed": ("gap closed", decimal, "People close more of the gap to their group in {} than in {}"),
}


def conclusions(arms: Arms, differences: list[dict[str, Any]]) -> list[str]:
    """The headline, and for each pair of arms what was observed. The pull speaks only where nothing was."""
    texts = []
    for pair in differences:
        clear = []
        for name, (_, form, sentence) in MEASURES.items():
            if pair.get(name) and (sign := sign_of(pair[name])):
                clear.append(
                    f"{sentence.format(*(pair['a'], pair['b'])[::sign])}, by {with_limits(pair[name], form, sign)}"
                    + (" of the first spread." if name == "spread_fall" else ".")
                )
        measured = any(pair.get(name) for name in MEASURES)
        if not measured and (sign := sign_of(pair)):
            clear = ["The fitted pull is stronger in {} than in {}.".format(*(pair["a"], pair["b"])[::sign])]
        what = "What people did" if measured else "The pull"
        if clear or len(arms) == 2:
            neither = f"{what} does not differ clearly between {pair['a']} and {pair['b']}."
            texts.append(" ".join(clear) or neither)
    if len(arms) > 2:
        texts = [f"The arms differ clearly in {len(texts) or 'none'} of {len(differences)} pairs.", *texts]
    groups = {name: arm.observed for name, arm in arms.items() if arm.likelihood.fitted_to != "moves"}
    if spreading := [name for name, observed in groups.items() if spreads_out(observed)]:
        texts[0] = f"Opinion spreads out in {', '.join(spreading)}. {texts[0]}"
    return texts


def tables(
    arms: Arms, pull: dict[str, dict[str, float]], differences: list[dict[str, Any]]
) -> list[pd.DataFrame]:
    """A row for each arm, and then one for each pair, with the observed measures first and the fitted pull last."""
    names = [name for name in MEASURES if any(pair.get(name) for pair in differences)]
    names = list(dict.fromkeys(["weight"] * any(arm.observed.weight for arm in arms.values()) + names))

    def cells(measures: Mapping[str, Any], pull: dict[str, float]) -> list[str]:
        seen = [
            with_limits(measures[name], MEASURES[name][1]) if measures.get(name) else "–" for name in names
        ]
        return [*seen, "–" if np.isnan(pull["value"]) else with_limits(pull, number)]

    columns = [*(MEASURES[name][0] for name in names), "fitted pull"]
    own = [[name, *cells(vars(arm.observed), pull[name])] for name, arm in arms.items()]
    pairs = [[f"{pair['a']} − {pair['b']}", *cells(pair, pair)] for pair in differences]
    return [
        pd.DataFrame(own, columns=["arm", *columns]),
        pd.DataFrame(pairs, columns=["difference", *columns]),
    ]


def reading(arms: Arms, differences: list[dict[str, Any]]) -> Iterator[str]:
    """How to read the tables."""
    level = summary.interval_header(next(iter(arms.values())))
    yield (
        f"In brackets is the {level}."
        if level.startswith("95%")
        else f"In brackets is the 95% interval, and for the pull the {level}."
    )
    if any(pair.get("weight") for pair in differences):
        yield "The weight is a least squares slope, so opinions that were far from a person's own count most."
        yield from _crossings(arms)
        if plain := [name for name, arm in arms.items() if arm.observed.adjusted_for == []]:
            yield f"In {', '.join(plain)} the weight is unadjusted, and may be no more than people do alone."
    people = [arm.data.people for arm in arms.values()]
    if any(one and one.selected is not None for one in people):
        yield "The arms are parts of one study, so their observed differences are taken within its groups or people."
    elif any(
        pair.get(name) and sign_of(pair[name])
        for pair in differences
        for name in ("spread_fall", "gap_closed")
    ):
        yield (
            "If the arm that moved less is a control, whose people were assigned by chance and could not see each "
            "other, then there is evidence of interaction. Each arm's own verdict takes no account of the other arms."
        )
    if len({_lengths(arm) for arm in arms.values()}) > 1:
        yield "The arms differ in how long their waves are apart, and the observed measures do not allow for that."
    for pair in differences:
        signs = {sign_of(pair[name]) for name in MEASURES if pair.get(name)} - {0}
        if signs and sign_of(pair) not in signs and not np.isnan(pair["value"]):
            yield (
                f"The fitted pull does not show that difference between {pair['a']} and {pair['b']}. It counts only "
                "meetings in pairs, so go by what was observed."
            )
    if any(arm.pace for arm in arms.values()):
        yield f"The pulls are those of the first step; {option('pace', 'steady')} averages over all steps."
    for name, arm in arms.items():
        if not arm.converged:
            yield f"The fit of {name} did not converge, so do not rely on its pull."
        yield from (f"{name}: {text}" for text in (fewer_bins(arm, arm.intervals) if arm.intervals else ()))


def verdicts(arms: Arms) -> Iterator[str]:
    """Each arm's own verdict and warnings."""
    for name, arm in arms.items():
        yield f"{name}: {summary.verdict(arm)}"
        yield from (f"Warning for {name}: {text}" for text in arm.warnings if not arm._saw_nothing)


def _crossings(arms: Arms) -> Iterator[str]:
    """A caution for each pair of arms in which each has the clearly larger weight at some distance."""
    for (a, first), (b, second) in combinations(arms.items(), 2):
        edges = (first.observed.weights or {}).get("edges")
        if not edges or edges != (second.observed.weights or {}).get("edges"):
            continue
        gaps = map(independent_difference, _by_bin(first), _by_bin(second))
        signs = [sign_of(gap) for gap in gaps]
        if 1 in signs and -1 in signs:
            more, less = (distances(first.data, *edges[signs.index(sign) :][:2]) for sign in (1, -1))
            yield (
                f"Which weight is larger depends on the distance: that of {a} at {more}, and that of {b} at {less}. "
                "Compare the kernels, and not the one weight."
            )


def _by_bin(arm: Fitted) -> list[dict[str, float]]:
    columns = [(arm.observed.weights or {})[name] for name in ("values", "lower", "upper")]
    return [dict(zip(("value", "lower", "upper"), row)) for row in zip(*columns)]


def _lengths(arm: Fitted) -> tuple[str, str]:
    """The usual length of the first step and of the series, to two digits."""
    elapsed = (wave_times(arm.data) - arm.data.start[:, None])[arm.data._changing].numpy()
    return f"{np.nanmedian(elapsed[:, 1]):.2g}", f"{np.median(np.nanmax(elapsed, 1)):.2g}"
