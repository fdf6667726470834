import dataclasses
import json

import numpy as np
import people
import pytest
import torch
from scenarios import POLL_EDGES as EDGES
from scenarios import STEP as TRUTH
from scenarios import five_answers, polls
from scipy import stats

import opinion_torch as ot
from opinion_torch.studies.inference.likelihoods import FreshSamples
from opinion_torch.studies.inference.model import NOISE, Model, trainable
from opinion_torch.studies.inference.response import Response, View
from opinion_torch.studies.inference.scales import Scales
from opinion_torch.studies.inference.search.jobs import Jobs
from opinion_torch.studies.inference.search.loss import Loss
from opinion_torch.studies.inference.search.profiles import refitted_at
from opinion_torch.studies.inference.uncertainty.bootstrap import bootstrap_limits

BINS, COARSE = ot.PiecewiseConstantKernel(EDGES, [0.2] * 4), ot.Grid(-0.5, 10.5, 33)


@pytest.fixture(scope="module")
def noisy():
    result = ot.fit(polls(np.random.default_rng(0), size=5000, sd=0.5), BINS, starts=1)
    result.intervals = ot.intervals(result)
    return result


@pytest.mark.parametrize("tails", [0.0, 1.5])
def test_the_chance_of_an_answer_is_that_of_the_error_s_law(tails):
    grid, cuts, response = ot.Grid(0, 10, 400), torch.tensor([0, 1.3, 5.5, 9.9, 10]).double(), Response(0.64)
    response.tails.fill_(tails)
    law = stats.norminvgauss(1 / tails, 0, scale=0.8 / tails**0.5) if tails else stats.norm(scale=0.8)
    wanted = law.cdf((cuts[1:-1] - grid.centers[::40, None]).numpy())
    below = response(grid, cuts)[::40]
    assert below[:, 1:-1].numpy() == pytest.approx(wanted, abs=2e-4)
    assert (below[:, 0].tolist(), below[:, -1].tolist()) == ([0] * 10, [1] * 10)


def test_opinions_come_back_from_noisy_answers():
    grid = ot.Grid(0, 10, 100)
    opinions = grid.normalize(torch.exp(-((grid.centers - 4.5) ** 2) / 2 / 1.5**2))[None]
    view = View(grid, torch.arange(1, 20).double()[None] / 2, Response(1.0))
    answers = grid.normalize(torch.exp(-((grid.centers - 4.5) ** 2) / 2 / (1.5**2 + 1)))[None]
    found = view.opinions(answers, view.shares(opinions))
    assert grid.variance(found).item() == pytest.approx(grid.variance(opinions).item(), rel=0.03)


@pytest.mark.parametrize("variance", [1e-4, 1e-3, 0.01, 0.1])
def test_rounding_does_not_take_the_derivative_in_a_heap_of_zero(variance):
    response, cuts = Response(variance, fitted=True), torch.tensor([1.0, 3.0, 8.0]).double()
    below = response(ot.Grid(0, 10, 80), cuts)
    (slope,) = torch.autograd.grad(below[:, 0].sum(), response.heaped)
    assert slope.item() == pytest.approx(-below[:, 0].sum().item())  # the heap lies above the first cut
    assert ((below >= 0) & (below <= 1)).all()


@pytest.mark.parametrize("term", [ot.Anchor(0.1, 4.2), ot.Resets(0.2)])
@pytest.mark.parametrize("apart", [0.0, 0.1])
def test_the_jacobian_of_the_loss_matches_autograd(survey, term, apart):
    data = survey(populations=2, waves=3)
    data = dataclasses.replace(data, thresholds=data.thresholds + torch.tensor([[0.0], [apart]]))
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(4.1, 0.3), COARSE, terms=[term])
    model, likelihood = Model(solver, Response(0.5, 3.0, fitted=True)), FreshSamples()
    model.set_vector([*model.vector()[:-2], 0.4, 0.05])
    loss = Loss(likelihood.reweighed(likelihood.objective(model, data)), Scales.of(data))
    gradient = torch.stack(torch.autograd.grad(loss.value(), trainable(model)))
    with torch.no_grad():
        assert (loss.residuals() @ loss.jacobian()).tolist() == pytest.approx(gradient.tolist(), rel=1e-4)


def test_noise_is_estimated_by_default_and_no_longer_passes_for_a_weak_kernel(noisy):
    found = noisy.intervals
    assert found.values == pytest.approx(TRUTH, abs=0.15)
    assert found.response_noise["lower"] < noisy.response_noise < found.response_noise["upper"]
    assert noisy.response_noise == pytest.approx(0.5, abs=0.05)
    assert found.determined[1]
    assert "response noise (SD)" in str(noisy)
    assert noisy.terms == []
    assert ot.fit(noisy.data, BINS, starts=1, response_noise=0).kernel.values[0] < 0.35


def test_noise_that_is_given_is_kept_and_narrows_the_intervals(noisy):
    found = ot.intervals(ot.fit(noisy.data, BINS, starts=1, response_noise=0.5))
    assert found.response_noise == {"value": 0.5, "lower": 0.5, "upper": 0.5}
    assert found.upper[0] - found.lower[0] < 0.7 * (noisy.intervals.upper[0] - noisy.intervals.lower[0])


def test_a_bin_that_trades_against_the_noise_is_not_determined():
    found = ot.intervals(ot.fit(polls(np.random.default_rng(0), sd=1.5), BINS, starts=1, grid=COARSE))
    assert (found.determined[0], found.determined[2]) == (False, True)


def test_a_heap_that_stays_is_not_taken_for_sharp_answers():
    result = ot.fit(polls(np.random.default_rng(0), size=10_000, sd=0.7, heap=0.15), BINS, starts=1)
    assert result.response_noise == pytest.approx(0.7, abs=0.1)
    assert result.kernel.values.tolist() == pytest.approx(TRUTH, abs=0.2)


def test_where_nothing_moves_the_noise_does_not_run_away_with_the_kernel():
    data = ot.read_table(people.counts(people.house_effects(np.random.default_rng(0))), scale=(0, 10))
    assert ot.fit(data, starts=1, grid=COARSE).kernel.values.max() < 0.3


def test_noise_that_cannot_be_estimated_is_assumed_and_the_intervals_allow_for_it():
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 3], [0.3]), ot.Grid(0, 3, 24))
    f0 = [solver.grid.uniform(0, 2.5), solver.grid.uniform(0.7, 3)]
    data = ot.simulate_survey(solver, f0, range(4), [1, 2], size=50_000, response_noise=0.4)
    default, sharp = (
        ot.analyze(data, solver.kernel, response_noise=sd, grid=solver.grid) for sd in (None, 0)
    )
    assert default.intervals.values == pytest.approx(sharp.intervals.values)
    assert sharp.intervals.upper[0] < 0.3 < default.intervals.upper[0]
    assert default.intervals.response_noise["lower"] == 0 < 0.4 < default.intervals.response_noise["upper"]
    assert any("none is assumed" in text for text in default.check.findings)


def test_a_forecast_is_of_answers_and_not_of_opinions(noisy):
    early = noisy.data.keep_waves(noisy.data.times <= 3)
    polled = np.diff(noisy.data.shares[:, 5], prepend=0, append=1).ravel()
    tables = [ot.fit(early, BINS, starts=1, response_noise=sd).forecast([5]) for sd in (None, 0)]
    errors = [np.square(table.share - polled).mean() for table in tables]
    assert errors[0] < 0.7 * errors[1]
    assert np.mean((tables[0].lower <= polled) & (polled <= tables[0].upper)) > 0.75
    assert tables[0].groupby("population").share.sum().tolist() == pytest.approx([1] * 6)


def test_the_bootstrap_refits_the_noise():
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 11], [1.0]), ot.Grid(-0.5, 10.5, 22))
    data = ot.simulate_survey(
        solver, solver.grid.uniform(1, 9), [0, 1, 3], np.arange(10) + 0.5, size=5000, response_noise=0.8
    )
    result = ot.fit(data, solver.kernel, starts=1, grid=solver.grid)
    limits = bootstrap_limits(result, [0, 11], [1], 8, "respondents", 0.75, Jobs())[0][:, 1] ** 0.5
    assert 0.7 < limits[0] < limits[1] < 0.9


def test_the_noise_is_saved(noisy, tmp_path):
    assert json.loads(noisy.save(tmp_path).read_text())["response_noise"] == noisy.intervals.response_noise
    assert ot.load_result(tmp_path).forecast([7]).equals(noisy.forecast([7]))


@pytest.mark.parametrize("agents", [None, 200_000])
def test_simulated_answers_are_wider_by_the_noise(agents):
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1], [0]), ot.Grid(0, 10, 200))
    cuts = np.array([3.5, 4.5, 6])
    options = {"size": 200_000, "agents": agents, "response_noise": 0.8}
    data = ot.simulate_survey(solver, solver.grid.uniform(4.95, 5.05), [0, 1], cuts, **options)
    assert data.shares[0, 1].tolist() == pytest.approx(stats.norm.cdf(cuts, 5, 0.8), abs=0.005)


def test_a_design_expects_more_error_from_noisy_answers_and_from_not_knowing_the_noise():
    def error(**options):
        kernels, f0 = [ot.PiecewiseConstantKernel([0, 2, 11], [0.8, 0.3])], COARSE.uniform()
        return ot.design_survey(
            kernels, f0, [1, 2, 3], np.arange(10) + 0.5, grid=COARSE, size=1000, **options
        ).expected_error

    assert error(response_noise=1e-3) == pytest.approx(error(), rel=1e-3)
    assert error() < error(response_noise=0.7) < error(response_noise=0.7, first_wave_size=10**9) / 1.2


@pytest.mark.parametrize("noise", [-1, 99, "some", True, float("nan")])
def test_a_bad_noise_is_named(survey, noise):
    with pytest.raises(ValueError, match="response_noise="):
        ot.fit(survey(), response_noise=noise)


def test_a_fit_with_noise_resumes_to_the_same_end(survey, tmp_path, monkeypatch):
    monkeypatch.setattr("opinion_torch.studies.inference.search.checkpoint.SECONDS_BETWEEN_WRITES", 0)
    data, options = survey(populations=2, waves=2), {"starts": 1, "grid": ot.Grid(-0.5, 10.5, 22)}

    def interrupt(progress):
        if progress.stage == "weighing 2":
            raise KeyboardInterrupt

    with pytest.raises(ot.Interrupted):
        ot.fit(data, BINS, callbacks=[interrupt], checkpoint=tmp_path / "fit.pt", **options)
    resumed, straight = (
        ot.fit(data, BINS, checkpoint=path, **options) for path in (tmp_path / "fit.pt", None)
    )
    assert (resumed.losses, resumed._profiles) == (straight.losses, straight._profiles)


def test_five_answers_leave_the_short_distances_open_even_with_people_piled_on_the_ends():
    data = five_answers(np.random.default_rng(0), beyond=0.15)
    found = ot.intervals(ot.fit(data, BINS, starts=1, response_noise=0.5))
    assert (found.lower[:2], found.upper[:2], found.determined[:2]) == ([0, 0], [np.inf] * 2, [False] * 2)
    assert max(found.upper[2:]) < 0.5


@pytest.mark.parametrize(("name", "points"), [("rounded", np.arange(0, 101, 10)), ("heaped", np.array([50]))])
def test_rounding_is_that_of_simulated_answers(name, points):
    grid, response, rng = ot.Grid(0, 100, 200), Response(9.0), np.random.default_rng(0)
    getattr(response, name).fill_(0.6)
    answers = 33.25 + rng.normal(0, 3, 200_000)
    nearest = points[np.abs(answers[:, None] - points).argmin(1)]
    answers, cuts = np.where(rng.random(len(answers)) < 0.6, nearest, answers), np.arange(1, 21) * 100 / 21
    assert response(grid, torch.from_numpy(cuts))[66].numpy() == pytest.approx(
        (answers[:, None] <= cuts).mean(0), abs=0.005
    )


def test_the_profile_along_the_noise_is_that_of_refits_with_the_noise_held(noisy):
    """At each end of the noise's interval, a fit that is told so has a χ² that is higher by the critical value."""

    def chi_square(sd):
        model = noisy._model.fixing(NOISE, sd**2)
        return refitted_at(dataclasses.replace(noisy._problem, template=model), NOISE, sd**2)[1] * 6 * 5 * 10

    least, limits = chi_square(noisy.response_noise), noisy.intervals.response_noise
    assert [chi_square(limits[end]) - least for end in ("lower", "upper")] == pytest.approx([4.3, 4.3], abs=2)
