"""Kernels fitted to the opinions that each person was shown."""

import json

import advice
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch

import opinion_torch as ot
from opinion_torch.studies.inference.likelihoods.shown.blur import blur
from opinion_torch.studies.inference.observed.trials import moves_of
from opinion_torch.studies.wording.observed import sentences

READ = {
    "waves": "first,second",
    "shown": "advice",
    "population": "question",
    "person": "person",
    "scale": (0, 100),
}
BINS = ot.PiecewiseConstantKernel(advice.EDGES)


@pytest.fixture(scope="module")
def table():
    return advice.study(np.random.default_rng(0), differ=True)


@pytest.fixture(scope="module")
def result(table):
    return ot.analyze(ot.read_table(table, **READ), BINS)


def regression(table, design):
    alone = table.groupby("question")["first"].transform("mean") - table["first"]
    model = sm.OLS(
        table["second"] - table["first"], np.column_stack([design, alone, pd.get_dummies(table["question"])])
    )
    return model.fit(cov_type="cluster", cov_kwds={"groups": table["person"]}, use_t=True)


def test_the_blur_of_noisy_answers_is_measured_and_the_intervals_allow_for_it():
    data = ot.read_table(advice.study(np.random.default_rng(0), people=3000, noise=3.0), **READ)
    result = ot.fit(data, BINS, starts=1)
    found, bias = ot.intervals(result), blur(moves_of(data), advice.EDGES)
    assert found.values[0] > advice.WEIGHTS[0] + 0.03
    # The error is taken as large as it can be, so the correction goes a little too far.
    assert advice.WEIGHTS[0] - 0.04 < found.values[0] - bias[0] < advice.WEIGHTS[0]
    assert (found.values - bias)[1:] == pytest.approx(advice.WEIGHTS[1:], abs=0.02)
    assert found.lower[0] < advice.WEIGHTS[0]


def test_the_kernel_and_its_intervals_are_those_of_statsmodels(table, result):
    gap = (table["advice"] - table["first"]).to_numpy()
    bins = np.searchsorted(advice.EDGES[1:-1], np.abs(gap), side="right")
    wanted = regression(table, gap[:, None] * (bins[:, None] == np.arange(4)))
    found = result.intervals
    assert found.values == pytest.approx(list(wanted.params[:4]), abs=2e-4)
    assert result.observed.weights["values"] == pytest.approx(list(wanted.params[:4]))
    # One arm of each interval also allows for errors in the first answer.
    arms = np.minimum(np.subtract(found.upper, found.values), np.subtract(found.values, found.lower))
    assert 2 * arms == pytest.approx(np.ptp(wanted.conf_int().to_numpy()[:4], axis=1), rel=0.06)
    assert result.observed.weight["value"] == pytest.approx(regression(table, gap).params.iloc[0])
    assert result.loss == pytest.approx(wanted.ssr / len(table) / 2)


def test_a_recorded_exposure_is_evidence_and_the_errors_are_given_beside_one_weight(result):
    assert result.check.verdict.startswith("There is evidence of interaction")
    assert (result.check.interaction, result.check.shape, result.validation.scheme) == (
        True,
        "varies",
        "people left out",
    )
    assert result.validation.ratio_to_no_change < result.validation.ratio_to_one_weight < 1


def test_the_loss_of_a_smooth_kernel_is_the_formula_and_trains_in_a_loop(table):
    data, kernel = ot.read_table(table, **READ), ot.PowerLawKernel(0.3, 0.5, scale=20)
    gap = (table["advice"] - table["first"]).to_numpy()
    predicted = kernel(gap).detach().numpy() * gap
    left = regression(table.assign(second=table["second"] - predicted), np.zeros((len(table), 0)))
    assert ot.move_loss(kernel, data).item() == pytest.approx(left.ssr / len(table) / 2, rel=1e-4)
    optimizer = torch.optim.LBFGS(kernel.parameters(), line_search_fn="strong_wolfe")

    def closure():
        kernel.project_(), optimizer.zero_grad()
        (loss := ot.move_loss(kernel, data)).backward()
        return loss

    optimizer.step(closure), kernel.project_()
    assert ot.move_loss(kernel, data).item() == pytest.approx(ot.fit(data, "power").loss, rel=1e-2)
    assert ot.move_loss(kernel.float(), data).dtype == torch.float32


def test_a_bound_is_found_and_its_interval_holds_every_bound_that_predicts_the_same():
    result = ot.fit(
        ot.read_table(advice.study(np.random.default_rng(0), advice.bounded, differ=True), **READ), "bound"
    )
    found = ot.intervals(result).parameters["bound"]
    # Distances are whole, so 29 to 30 are all alike.
    assert 27 < found["lower"] < 29 < 30 < found["upper"] < 32


def test_people_who_take_all_advice_get_no_bound_at_the_furthest_trial():
    table = advice.study(np.random.default_rng(0), lambda distances: 0.4 + 0 * distances, differ=True)
    assert ot.intervals(ot.fit(ot.read_table(table, **READ), "bound")).parameters["bound"]["upper"] > 90


def test_arms_whose_kernels_cross_are_not_left_to_one_weight():
    kernels = {
        "near": lambda gaps: np.where(gaps < 20, 0.6, 0.2),
        "far": lambda gaps: np.where(gaps < 20, 0.2, 0.6),
    }
    arms = {
        name: ot.read_table(advice.study(np.random.default_rng(0), kernel), **READ)
        for name, kernel in kernels.items()
    }
    assert "that of near at 0 to 10, and that of far at 20 to 40" in str(ot.compare(arms, kernel=BINS))


def test_a_network_learns_the_shape(table):
    result = ot.fit(ot.read_table(table, **READ), "neural")
    assert result.kernel([15, 30, 55]).tolist() == pytest.approx(advice.WEIGHTS[1:], abs=0.08)


def test_advice_that_nobody_saw_has_no_weight_although_people_move_toward_it_alone():
    table = advice.study(np.random.default_rng(0), lambda distances: 0 * distances)
    gap, move = table["advice"] - table["first"], table["second"] - table["first"]
    result = ot.analyze(ot.read_table(table, **READ), ot.PiecewiseConstantKernel([0, 100]))
    assert (gap @ move / (gap @ gap) > 0.02, abs(result.observed.weight["value"]) < 0.01) == (True, True)
    assert result.check.verdict.startswith("No evidence")


def test_rows_with_nothing_shown_tell_what_people_do_alone():
    """Everyone is shown the mean, which alone could not be told from moving toward it unaided."""
    first = np.random.default_rng(0).uniform(20, 80, 200)
    seen = np.arange(200) < 100
    second = first + (0.1 + 0.3 * seen) * (first.mean() - first)
    table = pd.DataFrame({"first": first, "advice": np.where(seen, first.mean(), np.nan), "second": second})
    seen = [
        ot.observe(ot.read_table(rows, waves="first,second", shown="advice", scale=(0, 100)))
        for rows in (table, table.assign(advice=first.mean()))
    ]
    assert (seen[0].weight["value"], seen[1].adjusted_for) == (pytest.approx(0.3), [])
    assert [", beyond what they did alone" in sentences(one)[0] for one in seen] == [True, False]


def test_several_steps_and_opinions_give_a_rate_per_unit_of_time_that_the_solver_shares():
    rng, rows = np.random.default_rng(0), []
    for person in range(60):
        answer = rng.uniform(20, 80)
        rows.append((person, 0, np.nan, np.nan, answer))
        for time, step in ((2, 2), (3, 1)):
            shown = rng.uniform(0, 100, 2)
            answer += step * np.mean(np.where(np.abs(shown - answer) < 30, 0.2, 0.05) * (shown - answer))
            rows.append((person, time, *shown, answer))
    table = pd.DataFrame(rows, columns=["person", "time", "p1", "p2", "answer"])
    result = ot.fit(
        ot.read_table(table, person="person", shown="p1+p2", scale=(0, 100)),
        ot.PiecewiseConstantKernel([0, 30, 100]),
    )
    assert (result.kernel.values.tolist(), result.compromise) == (pytest.approx([0.2, 0.05], abs=1e-5), 0.5)
    grid = result.solver.grid
    before, after = grid.variance(result.solver(grid.uniform(40, 60), [0, 1]))
    assert -(after / before).log().item() == pytest.approx(0.2, rel=0.03)


def test_kinds_of_adviser_within_a_person_are_compared_within_people(tmp_path):
    rng = np.random.default_rng(0)
    table = advice.study(rng, lambda distances: 0 * distances)
    table["adviser"] = np.where(table["question"] % 2, "expert", "peer")
    weight = rng.uniform(0, 0.8, 150)[table["person"]] + 0.05 * (table["adviser"] == "expert")
    table["second"] = (table["second"] + weight * (table["advice"] - table["first"])).clip(0, 100)
    comparison = ot.compare(
        ot.read_arms(table, "adviser", **READ), kernel=ot.PiecewiseConstantKernel([0, 100])
    )
    (stored,) = json.loads(comparison.save(tmp_path).read_text())["differences"]
    difference, own = stored["weight"], comparison.results["peer"].observed.weight
    assert 0 < difference["lower"] < 0.05 < difference["upper"]
    # People differ much in how they listen. An unpaired difference would be less sure than either arm.
    assert difference["upper"] - difference["lower"] < own["upper"] - own["lower"]
    assert "more weight on what they were shown in expert than in peer" in ot.write_report(
        comparison, tmp_path / "r.html"
    ).read_text("utf-8")


def test_a_run_is_saved_whole_and_forecasts(result, tmp_path):
    loaded = ot.load_result(result.save(tmp_path))
    assert (loaded.observed, loaded.validation, str(loaded)) == (
        result.observed,
        result.validation,
        str(result),
    )
    assert ot.intervals(loaded) == result.intervals
    assert loaded.forecast([2]).groupby("population").share.sum().tolist() == pytest.approx([1] * 20)


def test_the_bootstrap_resamples_people_and_roughly_agrees(result):
    drawn = ot.intervals(result, bootstrap=40)
    ratios = np.subtract(drawn.upper, drawn.lower) / np.subtract(
        result.intervals.upper, result.intervals.lower
    )
    assert (drawn.method, 0.6 < np.median(ratios) < 1.5) == ("bootstrap of clusters", True)


def test_a_checkpoint_knows_what_was_shown(table, tmp_path):
    ot.fit(ot.read_table(table, **READ), BINS, checkpoint=tmp_path / "fit.pt")
    with pytest.raises(ValueError, match="other data"):
        ot.fit(
            ot.read_table(table.assign(advice=table["advice"].to_numpy()[::-1]), **READ),
            BINS,
            checkpoint=tmp_path / "fit.pt",
        )


@pytest.mark.parametrize(
    "options", [{"terms": ["drift"]}, {"compromise": "fit"}, {"pace": "free"}, {"response_noise": 2}]
)
def test_options_of_the_model_of_groups_are_refused(result, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}= is part of a model of whole groups"):
        ot.fit(result.data, **options)


def test_the_loss_needs_what_was_shown(table):
    with pytest.raises(ValueError, match="shown="):
        ot.move_loss(BINS, ot.read_table(table, waves="first,second"))


def test_a_simulated_study_goes_through_the_command(cli, tmp_path):
    design = [
        "--shown",
        "--size",
        200,
        "--waves",
        2,
        "--control",
        2,
        "--edges",
        "0,4,10",
        "--values",
        "0.5,0.1",
    ]
    assert cli("simulate", *design, "--out", tmp_path / "t.csv")[0] == 0
    options = ["--person", "person", "--shown", "shown", "--edges", "0,4,10", "--out", tmp_path / "run"]
    status, printed, _ = cli("fit", tmp_path / "t.csv", *options)
    assert (status, printed.index("People moved") < printed.index("There is evidence")) == (0, True)
    assert ot.load_result(tmp_path / "run").kernel.values.tolist() == pytest.approx([0.5, 0.1], abs=0.04)
    assert "Who stayed, compromised" in (tmp_path / "run" / "report.html").read_text("utf-8")
    assert any((tmp_path / "run").glob("events.*"))
