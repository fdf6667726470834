import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import people
import pytest
from realistic_surveys import NULLS, as_counts, by_rows
from scipy import stats

import opinion_torch as ot
from opinion_torch.inference.diagnostics import verdict
from opinion_torch.inference.diagnostics.evidence import Evidence
from opinion_torch.inference.diagnostics.moments import Moments
from opinion_torch.inference.diagnostics.narrowing import Narrowing, narrowing
from opinion_torch.inference.diagnostics.verdict import _on_the_shape
from opinion_torch.inference.diagnostics.warnings import fewer_bins

GRID = ot.Grid(-0.5, 10.5, 33)


def observe(answers, top):
    """As the reader would, but faster."""
    cuts = (np.arange(10) + 0.5) * top / 10
    shares = (answers[..., None] <= cuts).mean(2)
    return ot.Observations.from_shares(
        shares, range(answers.shape[1]), cuts, scale=(-top / 20, top * 1.05), sizes=answers.shape[2]
    )


@pytest.mark.parametrize(
    ("make", "top"),
    [
        (people.wobbling, 100),
        (lambda rng: people.wobbling(rng, skewed=True)[:3], 100),
        (people.fixed_views, 10),
        (lambda rng: people.house_effects(rng, groups=1, waves=5), 10),
    ],
)
def test_narrowing_is_seldom_seen_where_there_is_none(make, top):
    assert sum(narrowing(observe(make(np.random.default_rng(seed)), top)).clear for seed in range(200)) <= 14


def test_narrowing_measures_the_fall_in_variance():
    answers = people.reported(
        np.random.default_rng(0), 5 + np.random.default_rng(1).normal(size=(2, 2, 50_000)) * [[2], [1]], 0
    )
    found = narrowing(observe(answers, 10))
    assert (found.clear, found.fall) == (True, pytest.approx(1 - (1 + 1 / 6) / (4 + 1 / 6), abs=0.015))


def test_smoothing_a_panel_s_chance_bumps_is_not_taken_for_a_kernel():
    """Taking the first wave as exact is what made such panels reject θ = 0."""
    panels = [NULLS["wobble, by rows"](np.random.default_rng(seed)) for seed in range(10)]
    grid = ot.Grid(*panels[0].scale, 22)
    rejected = [
        sum(
            ot.intervals(ot.fit(data, starts=1, grid=grid, response_noise=sd, links=False)).p_value < 0.05
            for data in panels
        )
        for sd in (None, 0)
    ]
    assert rejected[0] <= 1 < rejected[1]


@pytest.mark.parametrize(("read", "terms"), [(by_rows, []), (as_counts, []), (by_rows, ["anchor"])])
def test_a_pull_from_outside_is_not_interaction(read, terms):
    data = read(people.anchored(np.random.default_rng(0), groups=12))
    check = ot.check_model(
        ot.fit(data, terms=terms, starts=1, links=False, grid=ot.Grid(*data.scale, 22)), suggest=False
    )
    assert not check.interaction
    assert "cannot be told apart" in check.verdict
    assert check.alternatives["terms alone" if terms else "anchor alone"] < 0.5


@pytest.mark.parametrize(("rate", "terms"), [(0, [ot.Anchor(0.06, 5)]), (0.12, [])])
def test_with_one_population_a_slight_narrowing_cannot_be_told_from_an_anchor(rate, terms):
    solver = ot.ForwardSolver(
        ot.PiecewiseConstantKernel([0, 11], [rate]), ot.Grid(-0.5, 10.5, 176), terms=terms
    )
    f0 = solver.grid.normalize(stats.norm.pdf(solver.grid.centers, 5, 2))
    data = ot.simulate_survey(solver, f0, range(3), np.arange(10) + 0.5, size=2000)
    result = ot.fit(data, ot.PiecewiseConstantKernel([0, 11]), response_noise=0)
    check = ot.check_model(result, suggest=False)
    assert (check.interaction, "Opinions draw together, but" in check.verdict) == (False, True)


def test_an_anchor_is_fitted_and_saved_and_interaction_shows_beside_it(survey, tmp_path):
    data = survey([0.4] * 5, waves=2, size=20_000, terms=[ot.Anchor(0.1, 2)])
    result = ot.fit(data, ot.PiecewiseConstantKernel([0, 11]), terms=["anchor"], starts=1, response_noise=0)
    found = ot.intervals(ot.load_result(result.save(tmp_path))).parameters
    assert [found[name]["value"] for name in ("anchor", "anchor position")] == pytest.approx(
        [0.1, 2], rel=0.2
    )
    assert ot.check_model(result, suggest=False).interaction


def test_the_words_agree_with_the_numbers_whatever_they_are(analyzed):
    trends = [None, Narrowing(-0.02, 0.7), Narrowing(0.3, 1e-6)]
    for p, ratio, terms, anchor, trend, beyond, beside in itertools.product(
        [0.001, 0.3], [None, 0.1, 0.81, 1.05], [None, 0.7, 1.01], [0.5, 1.0], trends, trends[1:], [0.001, 0.3]
    ):
        others = {} if ratio is None else {"anchor alone": anchor} | ({"terms alone": terms} if terms else {})
        found = dataclasses.replace(analyzed.intervals, p_value=p, scatter=1.0)
        evidence = Evidence(found, ratio, others, Moments(0, 0), trend, trend and beyond, beside)
        held = dataclasses.replace(analyzed.validation, ratio_to_no_change=ratio)
        lead = verdict.verdict(evidence)
        text = " ".join([lead, *verdict._on_the_kernel(evidence, held), *verdict._on_the_anchor(evidence)])
        if "no better" in text:
            assert ratio > (terms or 1) - 0.01, text
        if "pinions draw together" in lead and "whether" not in lead:
            assert trend.fall > 0, text
        assert evidence.interaction == lead.startswith(
            ("There is evidence", "Opinions draw together as if")
        ), text
        assert ("oise alone could give a kernel" in text) == (p > 0.05), text


def shape_of(result, **changes):
    found = dataclasses.replace(result.intervals, **changes)
    evidence = SimpleNamespace(intervals=found, fits=True, above_zero=True, interaction=True)
    return " ".join(_on_the_shape(result, evidence))


def test_the_shape_is_read_only_from_what_the_data_pins_down(analyzed):
    step = {"values": [0.9, 0, 0, 0, 0], "lower": [0.4, 0, 0, 0, 0], "upper": [1.4] + [0.1] * 4}
    assert "Influence ends" in shape_of(analyzed, **step, determined=[True] * 5)
    assert "Influence ends" not in shape_of(analyzed, **step, determined=[False] + [True] * 4)
    assert "cannot tell at which distances" in shape_of(analyzed, lower=[0] * 5)
    bound = {"bound": {"value": 2.74, "lower": 2, "upper": 3.5}}
    assert "ends at a distance of 2.74" in shape_of(analyzed, parameters=bound)


def test_an_open_pull_comes_with_the_edges_that_would_close_it(analyzed):
    assert fewer_bins(analyzed, analyzed.intervals) == []
    pull, upper = {"value": 0.4, "lower": 0, "upper": 35}, [1, 1, 1, np.inf, np.inf]
    (advice,) = fewer_bins(analyzed, dataclasses.replace(analyzed.intervals, pull=pull, upper=upper))
    assert "beyond a distance of 6" in advice
    assert "[0.0, 2.0, 4.0, 11.0]" in advice
