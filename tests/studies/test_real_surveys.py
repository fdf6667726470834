"""Conclusions on real surveys. These skip where the files are absent."""

import pytest

import opinion_torch as ot

CLINICIANS = {"population": "trial", "waves": "response_1,response_2,response_3", "scale": (0, 100)}
VIEWS = 'Extremely Liberal,Liberal,Slightly Liberal,"Moderate, Middle of the Road",'
VIEWS += "Slightly Conservative,Conservative,Extremely Conservative"


def test_clinicians_who_saw_each_other_draw_together(real_data):
    result = ot.analyze(ot.read_table(real_data / "clinicians.csv", where={"net": "Social"}, **CLINICIANS))
    assert result.validation.ratio_to_no_change <= 0.85
    assert result.check.interaction
    assert result.validation.log_loss["model"] < result.validation.log_loss["averaging"]


def test_the_control_arm_shows_no_interaction(real_data):
    result = ot.analyze(ot.read_table(real_data / "clinicians.csv", where={"net": "Control"}, **CLINICIANS))
    assert result.check.verdict.startswith("No evidence of interaction")


def test_political_views_spread_and_the_model_does_not_fit(real_data):
    data = ot.read_table(
        real_data / "gss_polviews.csv", time="year", answer="polviews", weight="wtssps", answers=VIEWS
    )
    assert "does not fit: opinion spreads" in ot.analyze(data).check.verdict


@pytest.mark.parametrize(("terms", "low", "high"), [([], 0.97, 1.03), (["resets"], 0.7, 0.85)])
def test_on_the_ess_resets_beat_no_change_and_the_kernel_alone_does_not(real_data, terms, low, high):
    layout = {"population": "cntry", "time": "year", "answer": "attitude", "count": "dweight"}
    result = ot.fit(
        ot.read_table(real_data / "ess.csv", where={"topic": "lrscale"}, **layout), terms=terms, starts=1
    )
    assert low < ot.validate(result, after=2012).ratio_to_no_change <= high
