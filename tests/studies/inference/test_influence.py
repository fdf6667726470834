"""What an advice study is said to show, for people who may mislead it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from advisees import ADVISEES, study
from scipy import signal

import opinion_torch as ot
from opinion_torch.studies.inference.influence import influence_of
from opinion_torch.studies.inference.observed.trials import moves_of

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
ONE = ot.PiecewiseConstantKernel([0, 100])


def claims(name, seed):
    table, options = ADVISEES[name](np.random.default_rng(seed))
    return influence_of(moves_of(ot.read_table(table, **options)), [0, 5, 10, 15, 25, 100])


def trials(weight, count=600, tip=None, noise=2.0):
    """A table in which `weight` is a function of the signed gap, and `tip` one of the first answers."""
    rng = np.random.default_rng(0)
    first, shown = rng.integers(10, 91, (2, count))
    shown = shown if tip is None else tip(first)
    second = first + weight(shown - first) * (shown - first) + rng.normal(0, noise, count)
    return pd.DataFrame(
        {"id": np.arange(count) // 4, "first": first, "tip": shown, "second": second.clip(0, 100)}
    )


def read(table, **options):
    return ot.read_table(
        table, **{"waves": "first,second", "shown": "tip", "person": "id", "scale": (0, 100)} | options
    )


def analyze(table, kernel="bins", **options):
    return ot.analyze(read(table, **options), kernel, starts=1)


@pytest.mark.parametrize("name", [name for name in ADVISEES if name.startswith("flat") and "two" not in name])
def test_flat_people_get_influence_and_no_shape(name):
    found = [claims(name, seed) for seed in range(3)]
    assert all(one.found for one in found)
    assert sum(one.shape.name in ("varies", "ends") for one in found) <= 1


@pytest.mark.parametrize("name", ["rethink", "six fixed tips", "own stimulus, with the truth"])
def test_people_who_move_alone_get_no_influence(name):
    assert sum(claims(f"none: {name}", seed).found for seed in range(5)) <= 1


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("a soft bound", ("ends", False)),
        ("an inverted U", ("varies", False)),
        ("repulsion", ("varies", True)),
    ],
)
def test_true_shapes_are_named(name, shape):
    found = claims(f"shape: {name}", 0).shape
    assert (found.name, found.repels) == shape


def test_a_narrow_bound_is_influence_and_is_placed_between_the_edges():
    check = analyze(trials(lambda gap: 0.4 * (abs(gap) < 15), noise=1.0)).check
    assert (check.interaction, check.shape) == (True, "ends")
    assert "at a distance of 15: the weight is 0.4" in check.findings[0]


def test_attraction_and_repulsion_that_cancel_are_influence():
    result = analyze(trials(lambda gap: np.where(abs(gap) < 35, 0.3, -0.06)))
    assert abs(result.observed.weight["value"]) < 0.03
    assert (result.check.interaction, "in part away" in result.check.verdict) == (True, True)


def test_the_three_weights_are_given_and_rethinking_is_taken_out_of_one():
    table, options = study(np.random.default_rng(0), advice_error=5, rethink=0.15)
    seen = ot.observe(ot.read_table(table, **options))
    gap, move = table["advice"] - table["first"], table["second"] - table["first"]
    assert seen.weight["lower"] < 0.3 < seen.weight["upper"] < seen.unadjusted_weight["lower"]
    assert seen.unadjusted_weight["value"] == pytest.approx(gap @ move / (gap @ gap))
    assert seen.mean_weight["value"] == pytest.approx((move / gap)[gap != 0].clip(0, 1).mean())
    assert seen.adjusted_for == ["question", "first answer"]


def test_an_interval_rests_on_the_questions_where_only_they_vary_the_advice():
    table, options = ADVISEES["none: six fixed tips"](np.random.default_rng(0))
    result = ot.fit(ot.read_table(table, **options), ONE, response_noise=0)
    weight, found = result.observed.weight, ot.intervals(result)
    assert result.observed.adjusted_for == ["shift", "first answer"]
    assert weight["upper"] - weight["lower"] > 0.1
    assert found.upper[0] >= weight["upper"] - 0.01


def others(first):
    return (first.reshape(-1, 10).sum(1).repeat(10) - first) / 9


@pytest.mark.parametrize(
    ("tip", "size"),
    [(lambda first: 85 + 0 * first, 600), (others, 10), (lambda first: others(first).round(), 10)],
)
def test_a_design_that_cannot_separate_says_so_and_gives_the_unadjusted_weight(tip, size):
    result = analyze(trials(lambda gap: 0.4, tip=tip).assign(population=np.arange(600) // size), ONE)
    assert result.kernel.values.item() == pytest.approx(result.observed.unadjusted_weight["value"], abs=1e-4)
    assert result.check.verdict.startswith("People moved 0.40")
    assert ("Vary by chance" in result.check.verdict, result.check.interaction) == (True, False)


def test_an_arm_that_saw_nothing_has_no_weight_no_pull_and_no_verdict_on_advice(tmp_path):
    table = trials(lambda gap: 0.4, 200).assign(arm=lambda t: np.where(t["id"] % 2, "advice", "control"))
    alone = table["arm"] == "control"
    table = table.assign(tip=table["tip"].mask(alone), second=table["second"].mask(alone, table["first"] + 1))
    arms = ot.read_arms(table, "arm", waves="first,second", shown="tip", person="id", scale=(0, 100))
    comparison = ot.compare(arms, kernel=ONE, starts=1)
    control = comparison.results["control"]
    assert (control.observed.weight, control.observed.weights, control.check.interaction) == (
        None,
        None,
        False,
    )
    assert json.loads(comparison.save(tmp_path).read_text())["pull"]["control"]["value"] is None
    assert ("saw no opinion" in control.check.verdict, "θ" in str(control), "nan" in str(comparison)) == (
        True,
        False,
        False,
    )
    assert "θ" not in ot.write_report(control, tmp_path / "report.html").read_text("utf-8")


def test_weights_by_direction_and_by_step_are_mentioned_where_they_differ():
    sided = analyze(trials(lambda gap: np.where(gap > 0, 0.3, -0.1)), ONE)
    assert [sided.observed.weight_above["value"], sided.observed.weight_below["value"]] == pytest.approx(
        [0.3, -0.1], abs=0.03
    )
    assert ("on opinions above" in str(sided), "by step" in str(sided), "in part away" in str(sided)) == (
        True,
        False,
        True,
    )
    table = trials(lambda gap: 0.5).assign(more=lambda t: t["tip"].to_numpy()[::-1])
    table["third"] = 0.9 * table["second"] + 0.1 * table["more"]
    rounds = analyze(table, ONE, waves="first,second,third", shown="tip,more")
    assert [one["value"] for one in rounds.observed.weight_by_step] == pytest.approx([0.5, 0.1], abs=0.01)
    assert ("differs by step" in str(rounds), "on opinions above" in str(rounds)) == (True, False)


def test_a_few_like_rows_that_decide_the_weight_are_named():
    table = trials(lambda gap: 0.35, tip=lambda first: (0.8 * first + np.arange(600) % 9).round())
    assert ot.fit(read(table), ONE).warnings == []
    slips = pd.DataFrame({"id": range(900, 904), "first": 400, "tip": 320, "second": 120})
    (warning,) = ot.fit(read(pd.concat([table, slips]), scale=(0, 400)), ONE).warnings
    assert ("4 of the trials" in warning, "400, 320, 120 (4 times)" in warning, "it is 0.3" in warning) == (
        True,
        True,
        True,
    )


def test_three_people_get_a_warning():
    table = trials(lambda gap: 0.35).assign(id=np.arange(600) % 3)
    assert "only 3 participants" in ot.fit(read(table), ONE).warnings[0]


def test_as_many_trials_as_coefficients_determine_nothing():
    five = pd.DataFrame(
        {"first": [10, 30, 50, 70, 90], "tip": [22, 55, 10, 58, 20], "second": [17, 38, 35, 66, 60]}
    )
    assert not any(
        ot.intervals(ot.fit(read(five, person=None), ot.PiecewiseConstantKernel([0, 20, 30, 100]))).determined
    )


def test_answers_known_to_be_exact_get_no_allowance_for_errors_and_a_saved_run_knows_it(tmp_path):
    data, kernel = read(trials(lambda gap: 0.3, noise=6.0)), ot.PiecewiseConstantKernel([0, 10, 100])
    result = ot.load_result(ot.fit(data, kernel, response_noise=0).save(tmp_path))
    found, seen = ot.intervals(result), result.observed.weights
    assert found.lower + found.upper == pytest.approx(seen["lower"] + seen["upper"], abs=2e-3)


@pytest.mark.parametrize("noise", [None, 0])
def test_a_checkpoint_of_moves_that_were_adjusted_otherwise_is_fitted_on(noise, tmp_path):
    run = Path(__file__).parents[2] / "released/86b4d1a/shown"
    data, path = ot.load_result(run).data, shutil.copy(run / "checkpoint.pt", tmp_path)
    resumed = ot.fit(data, response_noise=noise, checkpoint=path)
    assert resumed.kernel.values.tolist() == pytest.approx(ot.fit(data).kernel.values.tolist(), abs=1e-5)
    assert "earlier version" in resumed.warnings[0]


def test_a_wild_answer_does_not_coarsen_a_bound():
    table = trials(lambda gap: 0.5 * (abs(gap) < 30), noise=1.0)
    table.loc[0, ["first", "tip", "second"]] = 10_000
    found = ot.intervals(ot.fit(read(table, scale=(0, 10_000)), "bound", starts=1)).parameters
    assert found["rate"]["value"] == pytest.approx(0.5, abs=0.02)
    assert 25 < found["bound"]["lower"] < 29.5 < found["bound"]["upper"] < 34


def test_a_long_log_puts_no_cap_on_the_weight():
    shown = np.random.default_rng(0).uniform(0, 100, (5, 700))
    agent, time = np.indices(shown.shape).reshape(2, -1)
    answers = signal.lfilter([0.7], [1, -0.3], shown)
    table = pd.DataFrame({"id": agent, "time": time, "tip": shown.ravel(), "answer": answers.ravel()})
    result = ot.fit(ot.read_table(table, person="id", shown="tip"), ONE, starts=1)
    assert (result.kernel.values.item(), ot.intervals(result).determined) == (pytest.approx(0.7), [True])


def test_a_result_of_format_3_keeps_its_weight_and_says_how_that_was_adjusted(tmp_path):
    result = ot.load_result(Path(__file__).parents[2] / "released/86b4d1a/shown")
    assert (result.observed.unadjusted_weight, "adjusted for one common shift" in str(result)) == (None, True)
    stored = json.loads(result.save(tmp_path).read_text())
    assert (stored["format_version"], ot.load_result(tmp_path).observed) == (4, result.observed)


def test_the_truth_is_saved_and_tells_two_checkpoints_apart(tmp_path):
    table, options = ADVISEES["none: own stimulus, with the truth"](np.random.default_rng(0))
    result = ot.fit(ot.read_table(table, **options), ONE, checkpoint=tmp_path / "fit.pt")
    assert ot.observe(ot.load_result(result.save(tmp_path)).data, [0, 100]) == result.observed
    with pytest.raises(ValueError, match="other data"):
        ot.fit(ot.read_table(table, **options | {"truth": None}), ONE, checkpoint=tmp_path / "fit.pt")


def test_influence_that_clearly_goes_on_beyond_a_step_is_not_said_to_end():
    result = analyze(trials(lambda gap: np.where(abs(gap) < 25, 0.5, 0.1)))
    assert "Influence drops at a distance of 25" in str(result)
