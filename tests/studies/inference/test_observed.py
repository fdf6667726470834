"""What people did, against plain arithmetic and statsmodels."""

import dataclasses
import json

import numpy as np
import pandas as pd
import people
import pytest
import statsmodels.api as sm
from crowds import CROWDS, FLAT
from scenarios import GROUP_EDGES, as_counts, by_rows
from scipy import linalg, stats

import opinion_torch as ot
from opinion_torch.studies.inference.robust import Regression
from opinion_torch.studies.inference.shape import contradicted, shape_of

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
READ = {"population": "group", "waves": "r0,r1,r2", "scale": (0, 100)}


def crowd(name="the model itself", seed=0, groups=12, size=20):
    return CROWDS[name](np.random.default_rng(seed), groups, size)


def limits(found):
    return [found[part] for part in ("value", "lower", "upper")]


@pytest.mark.parametrize("seed", range(3))
def test_the_cluster_robust_error_is_bell_and_mccaffrey_s_written_out_with_whole_matrices(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(40, 3))
    target = rng.normal(size=40)
    clusters = rng.integers(6, size=40)
    contrast = rng.normal(size=3)
    inverse = np.linalg.inv(design.T @ design)
    leftover = np.eye(40) - design @ inverse @ design.T
    columns = [
        leftover[:, rows]
        @ linalg.fractional_matrix_power(leftover[np.ix_(rows, rows)], -0.5).real
        @ design[rows]
        @ inverse
        @ contrast
        for rows in (np.flatnonzero(clusters == cluster) for cluster in range(6))
    ]
    sizes = np.linalg.eigvalsh(np.inner(columns, columns))
    wanted = (
        contrast @ inverse @ design.T @ target,
        np.linalg.norm(columns @ target),
        sizes.sum() ** 2 / (sizes @ sizes),
    )
    assert Regression(design, target, clusters).estimate(contrast) == pytest.approx(wanted)


def test_wald_s_test_is_hotelling_s_approximation_written_out_with_whole_matrices():
    rng = np.random.default_rng(0)
    design, target, clusters = rng.normal(size=(60, 5)), rng.normal(size=60), rng.integers(9, size=60)
    inverse = np.linalg.inv(design.T @ design)
    leftover, whitened = np.eye(60) - design @ inverse @ design.T, linalg.inv(linalg.sqrtm(inverse[:3, :3]))
    parts = [
        leftover[:, rows]
        @ linalg.inv(linalg.sqrtm(leftover[np.ix_(rows, rows)]))
        @ design[rows]
        @ inverse[:, :3]
        for rows in (np.flatnonzero(clusters == cluster) for cluster in range(9))
    ] @ whitened
    sums, values = target @ parts, whitened @ (inverse @ design.T @ target)[:3]
    inner = np.einsum("gis,hit->ghst", parts, parts)
    degrees = 12 / (np.einsum("ghst,ghts", inner, inner) + np.einsum("ghss,ghtt", inner, inner))
    statistic = values @ np.linalg.solve(sums.T @ sums, values) * (degrees - 2) / degrees / 3
    wanted = pytest.approx(stats.f.sf(statistic, 3, degrees - 2))
    assert Regression(design, target, clusters).p_value(3) == wanted
    assert Regression(np.column_stack([0 * target, design]), target, clusters).p_value(4) == wanted
    cooks = sm.OLS(target, design).fit().get_influence().cooks_distance[0]
    assert Regression(design, target, clusters).cooks_distances == pytest.approx(cooks * 60 / 55)


def test_pairs_who_change_partners_get_the_error_of_a_regression_with_their_constants():
    rng = np.random.default_rng(0)
    person, before = np.concatenate([rng.permutation(300) for _ in range(4)]), rng.uniform(25, 75, 1200)
    partner, pair = before.reshape(-1, 2)[:, ::-1].ravel(), np.arange(1200) // 2
    move = 0.2 * (partner - before) + rng.normal(0, 4, 1200)
    table = pd.DataFrame({"pair": pair, "id": person, "a": before, "b": before + move, "seen": partner})
    found = ot.observe(
        ot.read_table(table, waves="a,b", population="pair", person="id", shown="seen")
    ).gap_closed
    error = 4 / np.linalg.norm((partner - before) / 2)
    assert found["upper"] - found["value"] == pytest.approx(1.96 * error, rel=0.15)


def test_a_weight_that_dwarfs_its_group_breaks_nothing():
    table = people.rows(crowd(groups=6)).assign(w=([1e17] + [1] * 19) * 6)
    assert np.isfinite(ot.observe(ot.read_table(table, weight="w", **READ)).spread_fall["value"])


def test_single_rows_give_the_hc2_error_of_statsmodels_and_an_empty_column_none():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(50, 2)), rng.normal(size=50) * np.arange(50)
    theirs = sm.OLS(target, design).fit(cov_type="HC2")
    ours = Regression(np.column_stack([design, 0 * target]), target, np.arange(50))
    assert [ours.coefficient(k).error for k in range(3)] == pytest.approx([*theirs.bse, np.inf])


def test_the_measures_match_loops_over_pairs_and_statsmodels_with_survey_weights():
    answers = crowd(groups=40, size=8)
    mass = np.random.default_rng(1).uniform(0.5, 2, (40, 8))
    found = ot.observe(
        ot.read_table(people.rows(answers).assign(w=mass.ravel()), weight="w", **READ), GROUP_EDGES
    )
    others = mass[:, None, None] * (1 - np.eye(8))
    others = others / others.sum(-1, keepdims=True)
    gaps = answers[:, :, None] - answers[..., None]
    distances = (mass[:, None] * (others * np.abs(gaps)).sum(-1)).sum((0, 2))
    assert found.spread_fall["value"] == pytest.approx(1 - distances[2] / distances[0])

    def theirs(moves, design):
        """With a constant for each group and step, and errors clustered by group."""
        group, step, _ = np.indices(moves.shape).reshape(3, -1)
        constants = pd.get_dummies(group * 2 + step).to_numpy(float)
        weights = np.broadcast_to(mass[:, None], moves.shape).ravel()
        model = sm.WLS(moves.ravel(), np.column_stack([design.reshape(moves.size, -1), constants]), weights)
        return model.fit(cov_type="cluster", cov_kwds={"groups": group, "use_correction": False}, use_t=True)

    gap = np.average(answers[:, 0], axis=1, weights=mass, keepdims=True) - answers[:, 0]
    wanted = theirs(np.diff(answers, axis=1)[:, :1], gap)
    assert found.gap_closed["value"] == pytest.approx(wanted.params[0])
    assert np.ptp(limits(found.gap_closed)) == pytest.approx(np.ptp(wanted.conf_int()[0]), rel=0.07)
    bins = np.searchsorted(GROUP_EDGES[1:-1], np.abs(gaps), side="right")
    design = np.stack([(others * gaps * (bins == k)).sum(-1) for k in range(4)], -1)[:, :2]
    wanted = theirs(np.diff(answers, axis=1), design)
    assert found.weights["values"] == pytest.approx(wanted.params[:4])
    widths = np.subtract(found.weights["upper"], found.weights["lower"]) / np.ptp(
        wanted.conf_int()[:4], axis=1
    )
    # Ours is larger by the correction for few clusters, which statsmodels lacks.
    assert ((widths > 1) & (widths < 1.3)).all()


def test_a_group_that_agrees_closes_the_whole_gap_and_counts_have_only_a_spread():
    answers = crowd()
    answers[:, 1:] = answers[:, :1].mean(2, keepdims=True) + np.arange(12)[:, None, None] / 4
    found = ot.observe(by_rows(answers))
    assert limits(found.gap_closed) + limits(found.spread_fall) == pytest.approx([1] * 6)
    counted = ot.observe(as_counts(answers))
    assert (counted.spread_fall["value"], counted.gap_closed, counted.weights) == (
        pytest.approx(1),
        None,
        None,
    )


def test_the_fall_of_counts_is_that_of_the_same_whole_answers_by_rows():
    answers = (crowd() / 10).round()
    counted, followed = (ot.observe(read(answers, 10)).spread_fall for read in (as_counts, by_rows))
    assert limits(counted) == pytest.approx(limits(followed))


def test_extreme_people_who_drop_out_do_not_make_the_spread_fall():
    answers = crowd()[:, :1].repeat(3, 1)
    answers[:, 1:][np.abs(answers[:, 1:] - 50) > 30] = np.nan
    assert ot.observe(by_rows(answers)).spread_fall["value"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("groups", "waves"), [(1, 2), (2, 6), (6, 3)])
def test_polls_seldom_seem_to_narrow_where_nothing_changes(groups, waves):
    def falls(rng):
        views = 10 * rng.beta(2, 2, (groups, waves, 600))
        answers = people.reported(rng, people.by_houses(rng, views) if waves > 2 else views, 0.5)
        cuts = np.arange(10) + 0.5
        data = ot.Observations.from_shares(
            (answers[..., None] <= cuts).mean(2), range(waves), cuts, scale=(-0.5, 10.5), sizes=600
        )
        return ot.observe(data).spread_fall["lower"] > 0

    assert sum(falls(np.random.default_rng(seed)) for seed in range(150)) <= 10


def shape(name, seed=0):
    """The shape if the fit agreed with whatever the regressions found."""
    sure = {"values": [1] * 4, "lower": [1] * 4, "upper": [0] * 4, "determined": [True] * 4, "parameters": {}}
    fitted = ot.Intervals(method="", edges=GROUP_EDGES, scatter=None, p_value=0, **sure)
    return shape_of(by_rows(crowd(name, seed, 120, 36)), fitted, attracts=True)


def test_an_end_and_repulsion_are_found_and_firm_people_at_the_ends_are_neither():
    def usual(name):
        return max(found := [shape(name, seed) for seed in range(3)], key=found.count)

    assert usual("bound at 30")[:3] == ("ends", 40, False)
    assert usual("repulsion beyond 40")[:3] == ("varies", 40, True)
    assert usual("rising with distance")[:3] == ("varies", None, False)
    assert usual("firm at the ends").name == usual("see the mean").name == "flat"


def test_a_bin_that_is_not_determined_cannot_confirm_a_shape():
    data = by_rows(crowd("rising with distance", 0, 120, 36))
    apart = {"values": [1] * 4, "lower": [1] * 4, "upper": [0] * 4, "parameters": {}, "scatter": None}
    for determined, wanted in (([True] * 4, "varies"), ([True, True, False, False], "unclear")):
        fitted = ot.Intervals(method="", edges=GROUP_EDGES, p_value=0, determined=determined, **apart)
        assert shape_of(data, fitted, True).name == wanted


def test_a_small_study_with_a_bound_is_not_called_flat():
    unsure = {
        "values": [1] * 4,
        "lower": [0] * 4,
        "upper": [9] * 4,
        "determined": [False] * 4,
        "parameters": {},
    }
    fitted = ot.Intervals(method="", edges=GROUP_EDGES, scatter=None, p_value=0, **unsure)
    found = [shape_of(by_rows(crowd("bound at 30", seed, 8, 20)), fitted, True).name for seed in range(20)]
    assert "flat" not in found


def test_bins_that_the_weights_contradict_are_marked_whatever_the_kernel_s_level():
    data = by_rows(crowd(groups=120, size=36))
    for rates, wanted in (([3, 3, 3, 3], [False] * 4), ([0, 1.1, 0, 1.2], [True] * 4)):
        rates = np.array(rates, float)
        assert contradicted(data, GROUP_EDGES, rates, 0.9 * rates, 1.1 * rates + 0.02).tolist() == wanted


def test_a_kernel_that_falls_only_because_the_ends_hold_firm_is_not_believed():
    result = ot.analyze(by_rows(FLAT["firm at the ends"](np.random.default_rng(0))), starts=1)
    assert (result.check.shape in ("flat", "unclear"), result.intervals.determined[-1]) == (True, False)
    assert "disagrees with the measured weights" in str(result)


def test_open_limits_are_saved_as_null_and_come_back(tmp_path):
    result = ot.fit(by_rows(crowd(groups=4) / 4), starts=1, max_iterations=1)
    stored = json.loads(result.save(tmp_path).read_text())["observed"]
    assert (stored["weights"]["upper"][-1], list(stored["gap_closed"])) == (None, ["value", "lower", "upper"])
    assert ot.load_result(tmp_path).observed == result.observed


def rough(data):
    return ot.fit(data, ot.PiecewiseConstantKernel([0, 100]), starts=1, max_iterations=2, response_noise=0)


def test_arms_are_ranked_by_what_was_observed_and_not_by_the_pull():
    """Moving 70% of the way overshoots. Such meetings have the smaller pull here, yet they narrow faster."""
    rng = np.random.default_rng(0)
    arms = {
        name: people.interacting(rng, lambda r, rate=rate: rate + 0 * r, 40, 100, 2, top=100, compromise=mu)
        for name, mu, rate in (("far", 0.7, 1.0), ("halfway", 0.5, 0.7))
    }
    comparison = ot.compare({name: rough(by_rows(answers)) for name, answers in arms.items()})
    assert str(comparison).startswith("People draw together more in far than in halfway")


def test_kinds_of_people_in_the_same_rooms_are_compared_within_them(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"room": np.arange(200) // 20, "party": np.tile(["left", "right"], 100)})
    table["before"] = np.where(table["party"] == "left", 30, 70) + rng.normal(0, 8, 200)
    gap = table.groupby("room")["before"].transform("mean") - table["before"]
    table["after"] = (
        table["before"] + np.where(table["party"] == "left", 0.5, 0.1) * gap + rng.normal(0, 2, 200)
    )
    arms = ot.read_arms(table, "party", population="room", waves="before,after", scale=(0, 100))
    comparison = ot.compare({name: rough(data) for name, data in arms.items()})
    assert [arm.observed.gap_closed["value"] for arm in comparison.results.values()] == pytest.approx(
        [0.5, 0.1], abs=0.03
    )
    (stored,) = json.loads(comparison.save(tmp_path).read_text())["differences"]
    assert limits(stored["gap_closed"]) == pytest.approx([0.4, 0.37, 0.43], abs=0.03)
    assert "evidence of interaction" not in str(comparison)


def test_arms_whose_waves_are_differently_far_apart_are_pointed_out():
    data = by_rows(crowd(groups=4))
    slower = dataclasses.replace(data, times=3 * data.times)
    assert "how long their waves are apart" in str(ot.compare({"a": rough(data), "b": rough(slower)}))
