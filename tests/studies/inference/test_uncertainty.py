import dataclasses
import math

import numpy as np
import pytest
import torch
from scenarios import SCENARIOS
from scipy import stats

import opinion_torch as ot
from opinion_torch.studies.inference.likelihoods import multinomial as noise
from opinion_torch.studies.inference.likelihoods.errors import ErrorModel
from opinion_torch.studies.inference.likelihoods.runs import from_start
from opinion_torch.studies.inference.likelihoods.shares.panel import looks_like_panel
from opinion_torch.studies.inference.model import Model
from opinion_torch.studies.inference.uncertainty.quadratic import Quadratic
from opinion_torch.studies.simulation.example import GRID, two_camps

TRUTH = np.array([0.5, 0.3, 0.1, 0, 0])


def test_the_covariance_is_that_of_multinomial_draws():
    draws = np.random.default_rng(0).multinomial(500, [0.1, 0.3, 0.2, 0.4], 100_000).cumsum(1)[:, :-1] / 500
    found = noise.covariance(torch.tensor([0.1, 0.4, 0.6]).double(), torch.tensor(500.0))
    assert found.numpy() == pytest.approx(np.cov(draws.T), rel=0.04)


def test_whitening_inverts_the_full_covariance_with_the_first_wave_carried_through(survey):
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(4, 0.3), ot.Grid(-0.5, 10.5, 44))
    runs = from_start(Model(solver), survey(populations=1))
    fitted, _, carried = runs.linearize(initial_jacobian=True)
    b = carried[0].reshape(30, 10)
    full = (
        torch.block_diag(*noise.covariance(fitted, runs.sizes)[0])
        + b @ noise.covariance(runs.first, runs.first_size)[0] @ b.T
    )
    w = noise.Whitening(noise.covariance(fitted, runs.sizes), runs.first_root(), carried, runs.seen)(
        torch.eye(30).double().reshape(1, 3, 10, 30)
    )[0]
    assert torch.allclose(w @ full @ w.T, torch.eye(30).double(), atol=1e-9)


def test_a_profile_far_from_the_bounds_is_the_textbook_interval():
    jacobian = np.random.default_rng(0).normal(size=(30, 3))
    quadratic = Quadratic.around(np.full(3, 9.0), np.zeros(30), jacobian)
    error = np.sqrt(np.linalg.inv(jacobian.T @ jacobian)[1, 1])
    assert quadratic.profile(1, 1.96**2) == pytest.approx((9 - 1.96 * error, 9 + 1.96 * error))


def test_the_p_value_of_one_bounded_parameter_is_one_sided():
    quadratic = dataclasses.replace(
        Quadratic.around(np.array([1.7]), np.zeros(1), np.ones((1, 1))), lower=np.zeros(1)
    )
    assert quadratic.p_value(range(1), 1.0, 1e6) == pytest.approx(stats.norm.sf(1.7), rel=0.08)


def test_intervals_cover_and_are_no_wider_than_the_spread_calls_for(survey):
    found = [
        ot.intervals(ot.fit(survey(populations=3, seed=seed), starts=1, response_noise=0))
        for seed in range(20)
    ]
    values, lower, upper = (
        np.array([getattr(sure, name) for sure in found]) for name in ("values", "lower", "upper")
    )
    assert np.mean((lower <= TRUTH) & (upper >= TRUTH)) >= 0.88
    assert (np.median(upper - lower, axis=0) / (2 * 1.96 * values.std(0)))[:3] == pytest.approx(1, abs=0.5)


def coverage(found, truth):
    return np.mean([(np.array(sure.lower) <= truth) & (np.array(sure.upper) >= truth) for sure in found])


def test_small_fresh_samples_show_no_interaction_where_there_is_none(survey):
    surveys = (survey([0] * 5, populations=12, waves=2, size=30, seed=seed) for seed in range(8))
    found = [ot.intervals(ot.fit(data, starts=1, grid=ot.Grid(-0.5, 10.5, 33))) for data in surveys]
    assert sum(sure.p_value < 0.05 for sure in found) <= 2
    assert coverage(found, 0) >= 0.9


def test_the_correction_for_errors_in_variables_gives_the_spread_of_total_least_squares():
    """y = 2u with noise in both y and u, which has the textbook estimator in closed form."""
    rng = np.random.default_rng(0)
    u = 0.5 * rng.normal(size=2000)
    x, y = (part + rng.normal(size=(1000, 2000)) for part in (u, 2 * u))
    xx, yy, xy = (x * x).sum(1), (y * y).sum(1), (x * y).sum(1)
    estimates = (yy - xx + np.hypot(yy - xx, 2 * xy)) / (2 * xy)
    # The best guess at u has the variance 1/5, and so has a residual's weight.
    jacobian = ((x[0] + 2 * y[0]) / 5 / 5**0.5)[:, None]
    assert 1 / np.linalg.norm(jacobian) < 0.65 * estimates.std()
    errors = ErrorModel(y[0], jacobian, np.arange(2000), noise_information=np.array([[2000 / 5 / 5]]))
    information = np.linalg.norm(errors.corrected_jacobian([0], np.ones(1)))
    assert 1 / information == pytest.approx(estimates.std(), rel=0.15)


def test_waves_too_sparse_to_weigh_get_a_warning_and_wide_intervals(survey):
    with pytest.warns(ot.FitWarning, match="under two respondents"):
        sure = ot.intervals(ot.fit(survey(size=8)))
    assert not sure.determined[0]


def poll_everyone(seed, size=300):
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2, 4, 6, 8, 11], TRUTH), GRID)
    f0, cuts = two_camps(10, seed), np.arange(10) + 0.5
    return ot.simulate_survey(solver, f0, range(4), cuts, size=size, agents=size, seed=seed)


def test_a_panel_is_told_from_fresh_samples(survey):
    assert sum(looks_like_panel(poll_everyone(seed)) for seed in range(20)) >= 18
    assert sum(looks_like_panel(survey(size=100, seed=seed)) for seed in range(40)) <= 2


def test_intervals_cover_when_the_same_people_answer_every_wave():
    results = [ot.fit(poll_everyone(seed), starts=1, response_noise=0) for seed in range(12)]
    assert coverage([ot.intervals(result) for result in results], TRUTH) >= 0.9
    with pytest.raises(ValueError, match="panel=False"):
        ot.intervals(results[0], bootstrap=20, resample="respondents")


def test_the_fading_bumps_of_a_panel_are_not_taken_for_noisy_answers():
    scenario = SCENARIOS["counts of a panel"]
    results = [
        ot.fit(
            scenario.make(np.random.default_rng(seed)), ot.PiecewiseConstantKernel(scenario.edges), starts=1
        )
        for seed in range(3)
    ]
    assert [result.response_noise for result in results] == [0] * 3
    assert all(ot.intervals(result).lower[0] < scenario.truth[0] for result in results)


def test_scatter_beyond_sampling_noise_widens_the_intervals(survey):
    data = survey(size=1000)
    honest, boastful = (
        ot.intervals(ot.fit(dataclasses.replace(data, sizes=data.sizes * k), response_noise=0))
        for k in (1, 10)
    )
    assert boastful.scatter == pytest.approx(10 * honest.scatter, rel=0.2)
    assert boastful.upper[0] - boastful.lower[0] > 0.7 * (honest.upper[0] - honest.lower[0])


def test_a_distance_that_no_pair_spans_gets_an_open_interval():
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(3, 0.3), GRID)
    data = ot.simulate_survey(solver, GRID.uniform(2.5, 7.5), range(4), np.arange(10) + 0.5, size=5000)
    with pytest.warns(ot.FitWarning, match="says nothing of the kernel at distances 6 to 8, 8 to 11"):
        sure = ot.intervals(ot.fit(data))
    assert (sure.lower[3:], sure.upper[3:], sure.determined[3:]) == ([0, 0], [math.inf] * 2, [False] * 2)
    assert sure.determined[1]


@pytest.mark.parametrize("resample", ["populations", "respondents"])
def test_the_bootstrap_roughly_agrees_with_the_profile(survey, resample):
    result = ot.fit(
        survey(populations=16 if resample == "populations" else 6, waves=2, size=10_000),
        starts=1,
        response_noise=0,
        grid=ot.Grid(-0.5, 10.5, 44),
    )
    profile, boot = ot.intervals(result), ot.intervals(result, bootstrap=20, resample=resample)
    assert boot.method == f"bootstrap of {resample}"
    # The bins that are not zero; twenty draws, or sixteen clusters, give a width only to within a factor of two.
    ratios = (np.subtract(boot.upper, boot.lower) / np.subtract(profile.upper, profile.lower))[:3]
    assert 1 / 3 < np.median(ratios) < 3


def test_kernel_and_terms_are_recovered_together(survey):
    base, truth = [1, 2, 3, 2, 1], {"resets": 0.15, "diffusion": 0.1, "drift": -0.2}
    grid = ot.Grid(-0.5, 10.5, 66)  # upwind drift adds a diffusion that depends on the grid, so both use one
    kernel = ot.PiecewiseConstantKernel([0, 2, 4, 6, 8, 11], TRUTH)
    solver = ot.ForwardSolver(kernel, grid, terms=[ot.Resets(0.15, base), ot.Diffusion(0.1), ot.Drift(-0.2)])
    f0 = GRID.cdf(two_camps(6, 0), grid.edges).diff() / grid.dx
    inside = []
    for seed in range(4):
        data = ot.simulate_survey(solver, f0, range(4), np.arange(10) + 0.5, size=5000, seed=seed)
        sure = ot.intervals(
            ot.fit(data, terms=[ot.Resets(base=base), "diffusion", "drift"], starts=1, response_noise=0)
        )
        inside += [
            sure.parameters[name]["lower"] <= value <= sure.parameters[name]["upper"]
            for name, value in truth.items()
        ]
        inside += list((sure.lower <= TRUTH) & (sure.upper >= TRUTH))
        assert sure.parameters["resets"]["lower"] > 0 > sure.parameters["drift"]["upper"]
    assert np.mean(inside) >= 0.85


def test_other_units_change_the_result_by_those_units_alone(analyzed):
    data = analyzed.data
    other = ot.analyze(
        ot.Observations.from_shares(
            data.shares,
            365.25 * data.times + 7,
            3.7 * data.thresholds - 5,
            sizes=data.sizes,
            scale=[3.7 * end - 5 for end in data.scale],
        ),
        grid=ot.Grid(*(3.7 * end - 5 for end in data.scale), 44),
    )
    for name in ("values", "lower", "upper"):
        assert 365.25 * np.array(getattr(other.intervals, name)) == pytest.approx(
            getattr(analyzed.intervals, name), abs=1e-6
        )
    assert other.intervals.edges == pytest.approx([3.7 * edge for edge in analyzed.intervals.edges])
    assert other.validation.ratio_to_no_change == pytest.approx(analyzed.validation.ratio_to_no_change)
    assert other.check.alternatives == pytest.approx(analyzed.check.alternatives, rel=1e-4)
    assert [text for text in other.check.findings if "distance of" not in text] == [
        text for text in analyzed.check.findings if "distance of" not in text
    ]


def test_a_grid_that_is_too_coarse_is_reported(survey):
    with pytest.warns(ot.FitWarning, match="grid is too coarse"):
        ot.analyze(survey(size=10**5, populations=2, waves=4), grid=ot.Grid(-0.5, 10.5, 11), response_noise=0)


def test_the_level_sets_the_width_and_not_what_is_determined(survey):
    result = ot.fit(survey(size=10**5), starts=1, response_noise=0)
    usual, half = ot.intervals(result), ot.intervals(result, level=0.5)
    widths = [found.upper[1] - found.lower[1] for found in (half, usual)]
    assert widths[0] / widths[1] == pytest.approx(stats.norm.ppf(0.75) / stats.norm.ppf(0.975), rel=0.1)
    assert (half.level, half.determined) == (0.5, usual.determined)
    for options, words in [({"level": 95}, "fraction"), ({"level": 0.99, "bootstrap": 50}, "at least 100")]:
        with pytest.raises(ValueError, match=words):
            ot.intervals(result, **options)


def test_the_bootstrap_resamples_the_pull_too(survey):
    result = ot.fit(survey([0.3] * 5, 2, 2), ot.PiecewiseConstantKernel([0, 11]), starts=1, response_noise=0)
    found = ot.intervals(result, bootstrap=20)
    ratio = found.pull["value"] / found.values[0]  # with one bin, the pull is a fixed multiple of it
    assert [found.pull["lower"], found.pull["upper"]] == pytest.approx(
        [ratio * found.lower[0], ratio * found.upper[0]]
    )
    assert found.pull != ot.intervals(result).pull


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_full_swap_has_no_pull_and_leaves_the_kernel_open(survey):
    data, flat = survey(populations=2, waves=2), ot.PiecewiseConstantKernel([0, 11])
    found = ot.intervals(ot.fit(data, flat, starts=1, response_noise=0, compromise=1))
    assert (found.pull["value"], found.determined, found.upper) == (0, [False], [math.inf])
