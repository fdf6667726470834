"""Fits with another compromise, a changing pace, and terms of one's own."""

import dataclasses
import json
import math

import numpy as np
import people
import pytest
import torch
from scenarios import as_counts, by_rows

import opinion_torch as ot
from opinion_torch.studies.inference.clock import Clock
from opinion_torch.studies.inference.likelihoods.runs import from_start
from opinion_torch.studies.inference.model import Model, trainable
from opinion_torch.studies.inference.response import Response

GRID, CUTS = ot.Grid(-1, 1, 24), [-0.6, -0.3, 0.1, 0.5]
F0, TRUTH = [GRID.uniform(), GRID.uniform(-0.8, 0.4)], ot.PiecewiseConstantKernel([0, 0.7, 2], [0.9, 0.4])
START = ot.PiecewiseConstantKernel(TRUTH.edges)


def exact(times=(0.5, 1, 2), on_the_clock=None, **options):
    shares = GRID.cdf(ot.ForwardSolver(TRUTH, GRID, **options)(F0, on_the_clock or times), CUTS)
    return ot.Observations.from_shares(shares, times, CUTS, initial=F0, grid=GRID)


class Campaign(ot.Term):
    nonnegative = ("rate",)

    def __init__(self, rate=0.1, edge=0.0):
        super().__init__()
        self.rate, self.edge = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64)), edge

    def forward(self, density, time, grid):
        return self.rate * time * (grid.uniform(self.edge, 1).to(density) - density)


def test_the_kernel_and_the_compromise_come_back_together(tmp_path):
    result = ot.fit(exact(compromise=0.2), START, compromise="fit")
    assert [result.compromise, *result.kernel.values.tolist()] == pytest.approx([0.2, 0.9, 0.4], abs=1e-6)
    result.intervals = ot.intervals(result)
    loaded = ot.load_result(result.save(tmp_path))
    assert (loaded.compromise, loaded.intervals) == (result.compromise, result.intervals)
    assert ot.intervals(loaded) == result.intervals


def test_a_given_compromise_is_kept_and_saved(tmp_path):
    result = ot.fit(exact(compromise=0.15), START, compromise=0.15)
    assert ot.relative_error(result.kernel, TRUTH) < 1e-8
    assert json.loads(result.save(tmp_path).read_text())["compromise"]["value"] == 0.15
    assert ot.load_result(tmp_path).forecast([3]).equals(result.forecast([3]))
    assert "halfway" not in str(result)
    assert "assume that two who meet move halfway" in str(ot.fit(exact(), START))


def test_for_a_flat_kernel_the_pull_is_the_rate_at_which_a_person_closes_the_gap():
    opinions = people.interacting(
        np.random.default_rng(0), lambda r: 0.5 + 0 * r, 1, 200_000, 2, compromise=0.3
    )[0]
    kept = np.polyfit(opinions[0], opinions[1], 1)[0]
    flat = ot.PiecewiseConstantKernel([0, 2], [0.5]).requires_grad_(False)
    assert ot.fit(exact(), flat, compromise=0.3).pull == pytest.approx(-math.log(kept), rel=0.02)


def test_the_pull_s_interval_is_that_of_a_single_bin_scaled(survey):
    result = ot.fit(survey([0.3] * 5), ot.PiecewiseConstantKernel([0, 11]), compromise=0.4, response_noise=0)
    found = ot.intervals(result)
    assert [found.pull["lower"], found.pull["upper"]] == pytest.approx(
        [0.8 * found.lower[0], 0.8 * found.upper[0]], rel=1e-4
    )


def test_doubt_about_the_compromise_goes_into_the_intervals():
    rng = np.random.default_rng(0)
    opinions = people.interacting(rng, lambda r: 0.8 + 0 * r, 3, 50_000, 3, compromise=0.2)
    data = as_counts(people.reported(rng, people.sampled(rng, opinions, 2000), 0), 10)
    options = {"response_noise": 0, "starts": 1, "grid": ot.Grid(-0.5, 10.5, 44)}
    free, halfway = (
        ot.intervals(ot.fit(data, ot.PiecewiseConstantKernel([0, 11]), compromise=mu, **options))
        for mu in ("fit", None)
    )
    assert halfway.upper[0] < 0.6
    assert free.lower[0] < 0.8 < free.upper[0]
    assert free.compromise["lower"] < 0.2 < free.compromise["upper"]
    assert free.pull["lower"] < 0.32 < free.pull["upper"]


def test_a_free_pace_comes_back_and_forecasts_go_on_at_the_last(tmp_path):
    result = ot.fit(exact([1, 2, 3], [1, 1.5, 1.75]), START, pace="free")
    assert [*result.pace, *result.kernel.values.tolist()] == pytest.approx([1, 0.5, 0.25, 0.9, 0.4], abs=1e-6)
    table = ot.load_result(result.save(tmp_path)).forecast([5])
    wanted = np.diff(exact([2.25]).shares, prepend=0, append=1).ravel()
    assert (table.share.tolist(), table.attrs["pace"]) == (
        pytest.approx(wanted, abs=1e-4),
        pytest.approx(0.25),
    )
    assert ot.intervals(result).parameters["pace of step 3"]["upper"] == pytest.approx(0.25, abs=1e-4)
    assert "last step's pace, 0.25" in str(result)


def test_a_fold_does_not_know_the_pace_of_the_step_that_it_predicts():
    steady, slowing = (
        ot.fit(exact([1, 2, 3], clock), START, pace="free") for clock in ([1, 1.5, 2], [1, 1.5, 1.6])
    )
    assert ot.validate(steady).ratio_to_no_change < 1e-6 < 1 < ot.validate(slowing).ratio_to_no_change


def test_every_column_of_the_jacobian_is_in_its_parameter_s_place(survey):
    data, mu = survey(populations=2), torch.nn.Parameter(torch.tensor(0.3).double())
    solver = ot.ForwardSolver(
        ot.ConfidenceBoundKernel(4.1, 0.3), ot.Grid(-0.5, 10.5, 22), compromise=mu, terms=[ot.Drift(0.1)]
    )
    model = Model(solver, Response(0.5, 3.0, fitted=True), Clock.of(data))
    runs = from_start(model, data)
    seeds = torch.from_numpy(np.random.default_rng(0).normal(size=runs.target.shape))
    wanted = torch.cat(
        [part.flatten() for part in torch.autograd.grad(runs.predict(), trainable(model), seeds)]
    )
    assert torch.einsum("rwt,rwtp->p", seeds, runs.linearize().jacobian).tolist() == pytest.approx(
        wanted.tolist(), rel=1e-4
    )


def test_a_term_of_your_own_is_fitted_gets_intervals_and_is_restored(tmp_path):
    result = ot.fit(exact([0.4, 0.8], terms=[Campaign(0.3)]), START, terms=[Campaign()], starts=1)
    result.intervals = ot.intervals(result)
    assert list(result.intervals.parameters["campaign rate"].values()) == pytest.approx([0.3] * 3, abs=1e-5)
    result.save(tmp_path)
    for terms, words in [
        ([], "terms="),
        ([Campaign(edge=0.5)], "same arguments"),
        ([Campaign(), ot.Drift()], "no term"),
    ]:
        with pytest.raises(ValueError, match=words):
            ot.load_result(tmp_path, terms=terms)
    table = ot.load_result(tmp_path, terms=[Campaign()]).forecast([1.2])
    wanted = np.diff(exact([1.2], terms=[Campaign(0.3)]).shares, prepend=0, append=1).ravel()
    # The term's time went on from the last wave.
    assert table.share.tolist() == pytest.approx(wanted, abs=1e-4)


def test_a_term_that_loses_mass_is_refused_by_a_fit():
    class Leak(ot.Term):
        def forward(self, density, time, grid):
            return -0.1 * density

    with pytest.raises(ValueError, match="changes the total mass"):
        ot.fit(exact(), START, terms=[Leak()])


def test_a_subclass_of_a_built_in_term_opens_without_its_class(tmp_path):
    class Mine(ot.Diffusion):
        pass

    result = ot.fit(exact(terms=[ot.Diffusion(0.01)]), START, terms=[Mine()], starts=1)
    assert ot.load_result(result.save(tmp_path)).terms[0].coefficient.item() == pytest.approx(0.01)


@pytest.mark.parametrize("options", [{"compromise": 0}, {"compromise": "half"}, {"pace": "fast"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ot.fit(exact(), START, **options)


@pytest.mark.parametrize("links", [False, True])
def test_a_free_pace_and_a_fitted_noise_each_keep_their_own_values(links):
    rng = np.random.default_rng(0)
    opinions = people.interacting(rng, lambda r: 0.3 + 0 * r, 2, 300 if links else 20_000, 5)[:, [0, 1, 3, 4]]
    data = by_rows(people.reported(rng, opinions, 0.4), 10)
    result = ot.fit(data, ot.PiecewiseConstantKernel([0, 10], [0.2]), pace="free", links=links, starts=1)
    assert result.pace == pytest.approx([1, 2, 1], abs=0.9 if links else 0.2)
    posed = result._problem.template  # where folds and rivals start
    assert (posed.clock.pace.tolist(), posed.response.tails.item()) == ([1, 1], 0)


def test_a_pace_that_runs_to_its_limit_warns_and_does_not_narrow_the_first_step_s_rates():
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 10], [0.03]), ot.Grid(0, 10, 20))
    data = ot.simulate_survey(solver, solver.grid.uniform(), [0, 0.001, 2], range(1, 10), size=10**9)
    data = dataclasses.replace(
        data, times=torch.tensor([[0.0, 1, 2]]).double(), sizes=data.sizes * 0 + 1000, panel=False
    )
    with pytest.warns(ot.FitWarning, match="pace of step 2 reached its limit"):
        result = ot.fit(
            data, ot.PiecewiseConstantKernel([0, 10]), pace="free", response_noise=0, grid=solver.grid
        )
    assert result.kernel.values.item() < 0.004
    assert ot.intervals(result).upper[0] > 0.03  # a steady 0.03 is well within the noise of these polls
