import itertools
import math

import numpy as np
import pytest

import opinion_torch as ot

GRID, EDGES = ot.Grid(-1, 1, 40), [0, 0.5, 1, 2]
TRUTH, KERNELS = ot.PiecewiseConstantKernel(EDGES, [0.8, 0.5, 0.3]), ot.plausible_kernels(EDGES, 1.0, count=4)


def plan(
    f0=None, times=(0.5, 1, 2), thresholds=(-0.7, -0.4, -0.1, 0.2, 0.5, 0.8), kernels=KERNELS, **options
):
    return ot.design_survey(
        kernels, f0 or [GRID.uniform()], times, thresholds, grid=GRID, **{"size": 1000} | options
    )


@pytest.mark.parametrize("known", [True, False])
def test_the_expected_error_is_what_refits_show(known):
    times, cuts, size, errors = [0, 0.5, 1, 2], [-0.8, -0.5, -0.2, 0.2, 0.5, 0.8], 20_000, []
    for seed in range(40):
        data = ot.simulate_survey(
            ot.ForwardSolver(TRUTH, GRID), GRID.uniform(), times, cuts, size=size, seed=seed
        )
        if known:
            data = ot.Observations.from_shares(
                data.shares, times, cuts, initial=GRID.uniform(), grid=GRID, sizes=size
            )
        errors.append(
            ot.relative_error(ot.fit(data, TRUTH, grid=GRID, starts=1, response_noise=0).kernel, TRUTH)
        )
    expected = plan(
        thresholds=cuts, kernels=[TRUTH], size=size, first_wave_size=None if known else size
    ).expected_error
    assert 1 / 1.5 < expected / np.sqrt(np.mean(np.square(errors))) < 1.5


def test_the_search_finds_the_best_of_all_choices():
    candidates = (-0.85, -0.6, -0.35, -0.1, 0.2, 0.45, 0.7)
    best = min(plan(thresholds=cuts).expected_error for cuts in itertools.combinations(candidates, 3))
    assert plan(thresholds=candidates, max_thresholds=3).expected_error == pytest.approx(best)


def test_the_budget_is_kept_and_useless_candidates_are_passed_over():
    found = plan(
        [GRID.uniform(0, 0.05), GRID.uniform(), GRID.uniform(0, 0.2)],
        [0, 0.5, 1, 2],
        max_populations=1,
        max_waves=2,
        max_thresholds=4,
    )
    assert (found.populations, len(found.times), len(found.thresholds)) == ([1], 2, 4)
    assert 0 not in found.times


def test_a_blind_survey_has_no_finite_error():
    assert plan(thresholds=[0]).expected_error == math.inf


@pytest.mark.parametrize(
    "options", [{"thresholds": [2]}, {"kernels": [ot.PowerLawKernel()]}, {"size": 0}, {"max_waves": 0}]
)
def test_bad_input_names_the_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        plan(**options)
