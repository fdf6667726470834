import dataclasses
import itertools

import numpy as np
import people
import pytest
from crowds import FLAT
from scenarios import as_counts, by_rows
from scipy import stats

import opinion_torch as ot
from opinion_torch.studies.inference.diagnostics.evidence import Evidence
from opinion_torch.studies.inference.diagnostics.moments import Moments, unexplained_moments
from opinion_torch.studies.inference.observed.measures import Observed
from opinion_torch.studies.inference.robust import Estimate
from opinion_torch.studies.inference.shape import Shape, shape_of
from opinion_torch.studies.wording.findings import fewer_bins, verdict


def test_smoothing_a_panel_s_chance_bumps_is_not_taken_for_a_kernel():
    panels = [by_rows(people.wobbling(np.random.default_rng(seed))) for seed in range(8)]
    fits = (ot.fit(data, starts=1, grid=ot.Grid(0, 100, 22), links=False) for data in panels)
    assert sum(ot.intervals(result).p_value < 0.05 for result in fits) <= 1


def test_people_who_jump_toward_an_outside_position_are_not_taken_to_interact():
    check = ot.check_model(ot.fit(by_rows(people.anchored(np.random.default_rng(0), groups=12)), starts=1))
    assert (check.interaction, "cannot be told apart" in check.verdict) == (False, True)


def test_groups_that_drift_toward_their_own_answers_get_no_claim_of_a_cause():
    data = by_rows(FLAT["no influence, own truth"](np.random.default_rng(0), 12))
    result = ot.analyze(data, ot.PiecewiseConstantKernel([0, 100]), starts=1)
    assert result.observed.spread_fall["lower"] > 0
    assert "There is evidence" not in str(result)


def test_on_a_log_axis_an_anchor_is_no_rival():
    opinions = people.interacting(np.random.default_rng(0), lambda r: 0.8 + 0 * r, 8, 30, 2, top=3)
    data = ot.read_table(people.rows(np.exp(opinions)), population="group", waves="r0,r1", axis="log")
    check = ot.check_model(ot.fit(data, ot.PiecewiseConstantKernel([0, 6]), starts=1))
    assert (check.interaction, list(check.alternatives)) == (True, ["no interaction"])


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_unanimous_pair_does_not_make_the_mean_seem_to_drift_far():
    answers = np.random.default_rng(0).integers(0, 11, (30, 1, 3)).repeat(2, 1)
    table = people.rows(answers)
    for row in (90, 91):
        table.loc[row] = [9, 6, 30]
    result = ot.fit(
        ot.read_table(table, population="group", waves="r0,r1"), starts=1, links=False, response_noise=0
    )
    assert unexplained_moments(result, result.observed).drift < 0.5


@pytest.mark.parametrize(("read", "terms"), [(as_counts, []), (by_rows, ["anchor"])])
def test_a_pull_from_outside_is_not_interaction(read, terms):
    data = read(people.anchored(np.random.default_rng(0), groups=12))
    check = ot.check_model(
        ot.fit(data, terms=terms, starts=1, links=False, grid=ot.Grid(*data.scale, 22)), suggest=False
    )
    assert not check.interaction
    assert ("no better than the extra terms" if terms else "cannot be told apart") in check.verdict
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


def test_the_words_agree_with_the_numbers_whatever_they_are():
    gains = [Estimate(value, 1.0) for value in (-3.0, 0.9, 1.1)]
    falls = [None, *({"value": 0.1, "lower": lower, "upper": 0.3} for lower in (-0.01, 0.01))]
    for fall, alone, anchor, tested, growth in itertools.product(
        falls, gains, gains, (True, False), (0, 0.2)
    ):
        rivals = {"no change": alone, "anchor alone": anchor} if tested else {}
        evidence = Evidence(Observed(spread_fall=fall), Moments(0, growth), rivals, {}, {}, Shape("unclear"))
        text = verdict(evidence, "shares")
        passed = tested and not growth and min(alone.value, anchor.value) > 1 and fall is not falls[1]
        assert evidence.interaction == passed == ("as they would by interaction" in text), text
        assert evidence.fits != text.startswith("The model does not fit"), text
        assert fall is falls[2] or not text.startswith("Opinions draw together"), text
        assert "There is evidence" not in text


def test_a_spread_that_clearly_grows_is_the_headline_even_if_the_model_can_make_it():
    rise = Observed(spread_fall={"value": -0.27, "lower": -0.34, "upper": -0.2})
    text = verdict(Evidence(rise, Moments(0, 0), {}, {}, {}, Shape("unclear")), "answers")
    assert text.startswith("Opinion spreads out, by 27% (20% to 34%)")


def test_the_shape_of_polls_is_read_only_from_what_the_data_pins_down(analyzed):
    def shape(attracts=True, **changes):
        return shape_of(analyzed.data, dataclasses.replace(analyzed.intervals, **changes), attracts)

    step = {"values": [0.9, 0, 0, 0, 0], "lower": [0.4, 0, 0, 0, 0], "upper": [1.4] + [0.1] * 4}
    level = {"values": [0.5] * 5, "lower": [0.4] * 5, "upper": [0.6] * 5, "determined": [True] * 5}
    assert shape(**step, determined=[True] * 5) == Shape("ends", 2)
    assert shape(**step, determined=[False] + [True] * 4).name == "unclear"
    assert shape(False, **step, determined=[True] * 5).name == "unclear"
    assert shape(**level, p_flat=0.5).name == "flat"
    assert shape(**level | {"lower": [0.4] * 4 + [0.7], "upper": [0.6] * 4 + [1]}).name == "varies"


def test_an_open_pull_comes_with_the_edges_that_would_close_it(analyzed):
    assert fewer_bins(analyzed, analyzed.intervals) == []
    pull, upper = {"value": 0.4, "lower": 0, "upper": 35}, [1, 1, 1, np.inf, np.inf]
    (advice,) = fewer_bins(analyzed, dataclasses.replace(analyzed.intervals, pull=pull, upper=upper))
    assert "beyond a distance of 6" in advice
    assert "[0.0, 2.0, 4.0, 11.0]" in advice
