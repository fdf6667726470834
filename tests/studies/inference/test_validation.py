import dataclasses
from functools import partial

import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.studies.inference import folds
from opinion_torch.studies.simulation.example import GRID, two_camps

ZERO = ot.PiecewiseConstantKernel([0, 1], [0]).requires_grad_(False)
fit = partial(ot.fit, response_noise=0)  # response noise has tests of its own


def test_short_series_leave_populations_out(analyzed):
    assert (analyzed.validation.scheme, analyzed.validation.shares) == ("populations left out", 4 * 3 * 10)
    assert analyzed.validation.ratio_to_no_change < 0.2
    for fold in folds.split(analyzed.data, 4)[1]:
        assert not set(fold.train.populations) & set(fold.test.populations)


def test_long_series_of_many_populations_are_left_out_whole_and_predicted_wave_by_wave(survey):
    data = survey(waves=6)
    held = ot.validate(fit(data, ZERO))
    assert (held.scheme, held.error) == (
        "populations left out",
        pytest.approx(data.shares.diff(dim=1).square().mean().item()),
    )


def test_every_rival_is_tried_on_the_kernel_s_own_folds(analyzed):
    errors = analyzed.validation._details.errors
    assert {"model", "no change", "anchor alone"} <= errors.keys()
    assert all(one.clusters.tolist() == errors["model"].clusters.tolist() for one in errors.values())
    gain, by_population = errors["model"].gain_over(errors["anchor alone"]), np.zeros(4)
    np.add.at(
        by_population, errors["model"].clusters, (errors["anchor alone"].losses - errors["model"].losses) / 3
    )
    assert (gain.value, gain.error) == pytest.approx((by_population.mean(), by_population.std(ddof=1) / 2))


def test_the_baselines_of_a_long_series_against_plain_arithmetic(survey):
    data = survey(populations=2, waves=6)
    held, y = ot.validate(fit(data, ZERO)), data.shares
    no_change = torch.stack([y[:, k] - y[:, k - 1] for k in (4, 5)]).square().mean().item()
    average = torch.stack([y[:, k] - y[:, :k].mean(1) for k in (4, 5)]).square().mean().item()
    assert held.scheme == "later waves"
    assert (held.error, held.ratio_to_no_change, held.ratio_to_past_average) == pytest.approx(
        (no_change, 1, no_change / average)
    )


@pytest.mark.parametrize("terms", [[], ["resets"]])
def test_a_later_wave_cannot_leak_into_an_earlier_prediction(survey, terms):
    data, other = survey(populations=2, waves=6), survey(populations=2, waves=6, seed=1)
    changed = dataclasses.replace(data, shares=torch.cat([data.shares[:, :5], other.shares[:, 5:]], dim=1))
    errors = []
    for each in (data, changed):
        losses = ot.validate(fit(each, terms=terms, starts=1))._details.errors["model"].losses
        errors.append(losses.reshape(2, -1).tolist())  # one fold for each of the last two waves
    assert errors[0][0] == errors[1][0]
    assert errors[0][1] != errors[1][1]


def test_two_waves_of_one_population_cannot_be_validated(survey):
    result = ot.analyze(survey(populations=1, waves=2))
    assert (result.validation.scheme, result.validation.ratio_to_no_change) == ("none", None)
    assert "too little data" in result.check.verdict


def test_the_model_s_own_data_raises_no_flag(analyzed):
    check = analyzed.check
    assert (check.interaction, check.fits, check.mean_drifts, check.variance_grows) == (
        True,
        True,
        False,
        False,
    )
    assert check.suggested_term is None
    assert "does not show the cause" in " ".join(check.findings)


def test_no_interaction_is_said(survey):
    check = ot.check_model(fit(survey([0] * 5, waves=3)))
    assert not check.interaction
    assert check.verdict.startswith("No evidence of interaction")


@pytest.mark.parametrize(
    ("term", "flag", "words"),
    [(ot.Drift(0.3), "mean_drifts", "mean drifts"), (ot.Diffusion(0.5), "variance_grows", "spreads out")],
)
def test_what_the_equation_cannot_do_is_said_and_the_term_is_named(survey, term, flag, words):
    check = ot.check_model(fit(survey([0] * 5, waves=3, terms=[term]), grid=ot.Grid(-0.5, 10.5, 33)))
    assert getattr(check, flag)
    assert words in " ".join([check.verdict, *check.findings])
    assert check.suggested_term == type(term).__name__.lower()


@pytest.mark.parametrize(("values", "adds"), [([0] * 5, False), ([0.5, 0.3, 0.1, 0, 0], True)])
def test_whether_the_kernel_adds_to_the_terms_alone(survey, values, adds):
    check = ot.check_model(
        fit(survey(values, waves=3, terms=[ot.Drift(0.3)]), terms=["drift"], starts=1), suggest=False
    )
    assert check.interaction == adds
    assert ("as they would by interaction" in check.verdict) == adds


def test_a_panel_that_was_detected_is_cross_validated_as_one():
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(4, 0.4), GRID)
    data = ot.simulate_survey(solver, two_camps(10, 1), range(3), np.arange(10) + 0.5, size=200, agents=200)
    result = ot.analyze(data, starts=1, grid=ot.Grid(-0.5, 10.5, 22))
    assert (data.panel, result.data.panel) == (None, True)
    assert result.validation == ot.validate(result)


def test_a_check_moves_no_part_of_the_result_off_its_device(small, monkeypatch):
    result, moved = fit(small(), terms=[ot.Diffusion(0.01)], starts=1), []
    apply = ot.Diffusion._apply
    monkeypatch.setattr(ot.Diffusion, "_apply", lambda self, *rest: moved.append(self) or apply(self, *rest))
    result.likelihood.rivals(result._model, result.data)
    result.likelihood.extensions(result._model, result.data)
    assert moved
    assert result.terms[0] not in moved
