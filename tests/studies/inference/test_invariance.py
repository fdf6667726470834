"""Changes to a table that say nothing new leave the analysis as it was."""

import numpy as np
import pandas as pd
import people
import pytest
from crowds import FLAT

import opinion_torch as ot

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")


def table_of(seed):
    answers = FLAT["round numbers"](np.random.default_rng(seed), 6, 16)
    table = people.rows(answers).reset_index().melt(["index", "group"], value_name="answer")
    return table.assign(time=table.pop("variable").str[1].astype(float))


def numbers(table, scale=(0, 100), unit=1.0, **options):
    """Rates are per `unit` of the table's time. They are as exact as a search is, and the observed ones to rounding."""
    data, span = ot.read_table(table, person="index", population="group", scale=scale), scale[1] - scale[0]
    result = ot.fit(
        data, ot.PiecewiseConstantKernel([0, 0.4 * span, span], [0.3 / unit] * 2), starts=1, **options
    )
    found, seen = ot.intervals(result), result.observed
    rates = unit * np.array([*found.values, *found.lower, *found.upper, *found.pull.values()])
    weights = [value for part in ("values", "lower", "upper") for value in seen.weights[part]]
    return [*rates, result.compromise], [*seen.spread_fall.values(), *seen.gap_closed.values(), *weights]


def loners(table, rng):
    alone = table[table["group"] == 0].assign(group=lambda rows: 100 + rows["index"])
    return pd.concat([table, alone.assign(answer=rng.permutation(alone["answer"]))]), {}


CHANGES = {
    "other dates": lambda table, rng: (
        table.assign(time=table["time"] + rng.uniform(0, 3, 6)[table["group"]]),
        {},
    ),
    "unit and origin of time": lambda table, rng: (
        table.assign(time=1.7e9 + 3600 * table["time"]),
        {"unit": 3600},
    ),
    "shifted and stretched": lambda table, rng: (
        table.assign(answer=3.7 * table["answer"] - 20),
        {"scale": (-20, 350)},
    ),
    "reversed": lambda table, rng: (table.assign(answer=100 - table["answer"]), {}),
    "order of rows": lambda table, rng: (table.iloc[rng.permutation(len(table))], {}),
    "groups of one": loners,
}


@pytest.fixture(
    scope="module", params=[(0, {}), (1, {}), (2, {"links": False, "response_noise": 0})], ids=str
)
def study(request):
    seed, options = request.param
    return table_of(seed), options, numbers(table_of(seed), **options)


@pytest.mark.parametrize("change", CHANGES)
def test_the_analysis_stays_the_same(study, change):
    table, options, (fitted, observed) = study
    changed, settings = CHANGES[change](table, np.random.default_rng(0))
    found = numbers(changed, **settings, **options)
    # For counts, the correction for errors in variables takes a one-sided step, which a reversal turns around.
    slack = 0.05 if options and change == "reversed" else 1e-3
    assert found[0][:2] == pytest.approx(fitted[:2], abs=1e-3)
    assert found[0] == pytest.approx(fitted, rel=5e-3, abs=slack)
    assert found[1] == pytest.approx(observed, abs=1e-8)


@pytest.mark.parametrize(("top", "wanted"), [(100, [0, 20, 40, 60, 100]), (0.7, [0, 0.15, 0.3, 0.45, 0.7])])
def test_default_bins_end_on_round_numbers(top, wanted):
    table = table_of(0).assign(answer=lambda rows: rows["answer"] * top / 100)
    assert (
        ot.observe(ot.read_table(table, person="index", population="group", scale=(0, top))).weights["edges"]
        == wanted
    )
