"""Flexible kernels on data from a finer grid: their penalty, the grid's own error, and their intervals."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import opinion_torch as ot

FINE, GRID = ot.Grid(-1, 1, 120), ot.Grid(-1, 1, 20)
THRESHOLDS = np.linspace(-0.8, 0.8, 9)


class Humps(ot.Kernel):
    def forward(self, r):
        return torch.exp(-(((r - 0.3) / 0.18) ** 2)) + 0.6 * torch.exp(-(((r - 1) / 0.2) ** 2))


def observe(truth, times=(0.5, 1, 2, 4), thresholds=THRESHOLDS, size=None, grid=GRID, made_on=FINE):
    def starts(grid):
        return [grid.uniform(*span) for span in [(-1, 1), (-0.8, 0.8), (-1, 0.4), (-0.4, 0.6), (-0.3, 0.2)]]

    shares = (
        made_on.cdf(ot.ForwardSolver(truth, made_on)(starts(made_on), times), thresholds).detach().numpy()
    )
    if size:
        chances = np.diff(shares, prepend=0, append=1).clip(0)
        counts = np.random.default_rng(0).multinomial(size, chances / chances.sum(-1, keepdims=True))
        shares = counts.cumsum(-1)[..., :-1] / size
    return ot.Observations.from_shares(shares, times, thresholds, initial=starts(grid), grid=grid, sizes=size)


def covered(found, truth):
    wanted = truth.averages(found.edges).detach().numpy()
    return (np.array(found.lower) <= wanted) & (wanted <= np.array(found.upper))


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_the_default_network_finds_a_narrow_bound_and_its_intervals_hold_it():
    truth = ot.ConfidenceBoundKernel(0.3)
    result = ot.fit(observe(truth, range(1, 11), [-1 / 3], grid=ot.Grid(-1, 1, 40)), "neural")
    assert (result.settings.penalty, result.settings.strength_rule) == ("tv", "discrepancy")
    assert ot.relative_error(result.kernel, truth, 2) < 0.25
    assert covered(ot.intervals(result), truth).all()


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_on_exact_shares_the_intervals_hold_every_kernel_within_the_grid_s_error():
    result = ot.fit(observe(Humps(), grid=ot.Grid(-1, 1, 60), made_on=ot.Grid(-1, 1, 240)), "neural")
    found = ot.intervals(result)
    assert covered(found, Humps()).all()
    assert all(found.determined)


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_on_polls_a_network_s_intervals_allow_for_a_coarse_grid():
    truth = ot.ConfidenceBoundKernel(0.36)
    result = ot.fit(observe(truth, size=1000, grid=ot.Grid(-1, 1, 40)), "neural")
    assert covered(ot.intervals(result), truth)[:2].all()


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_noisier_polls_get_a_stronger_penalty_and_a_resumed_fit_keeps_it(tmp_path):
    small, large = (observe(Humps(), size=size, grid=ot.Grid(-1, 1, 40)) for size in (100, 10000))
    # One step is enough, since the network starts from the bins that chose the strength.
    options = {"optimizer": "adam", "max_iterations": 1}
    rough = ot.fit(small, "neural", **options)
    close, again = (ot.fit(large, "neural", checkpoint=tmp_path / "work", **options) for _ in range(2))
    assert rough.settings.strength > 5 * close.settings.strength > 0
    assert ot.relative_error(close.kernel, Humps(), 2) < 0.3
    assert again.losses == close.losses
    assert ot.load_result(close.save(tmp_path)).settings == close.settings


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_strength_of_zero_and_a_spline_s_coefficients_go_without_a_penalty(small):
    class Bumps(ot.Kernel):
        def __init__(self):
            super().__init__()
            self.logits = nn.Parameter(torch.zeros(10, dtype=torch.float64))

        def forward(self, r):
            return torch.exp(-((5 * r[:, None] - torch.arange(10)) ** 2)) @ self.logits.exp()

    for kernel, options in (("neural", {"strength": 0}), (Bumps(), {})):
        settings = ot.fit(small(), kernel, max_iterations=1, **options).settings
        assert (settings.penalty, settings.strength) == (None, 0)


def test_a_network_that_has_sunk_to_zero_warns(small):
    kernel = ot.NeuralKernel()
    nn.init.constant_(kernel.network[-1].bias, -50)
    with pytest.warns(ot.FitWarning, match="sunk to θ = 0"):
        ot.fit(small(), kernel, strength=0)


def test_a_fit_of_the_grid_s_own_error_warns_and_its_intervals_allow_for_it():
    edges = [0, 0.2, 0.4, 0.6, 2]
    truth, bins = ot.PiecewiseConstantKernel(edges, [1, 1, 0, 0]), ot.PiecewiseConstantKernel(edges)
    design = {"times": [1, 2], "thresholds": [-0.4, 0]}
    with pytest.warns(ot.FitWarning, match="kernel has absorbed its error"):
        result = ot.fit(observe(truth, **design), bins, starts=1)
    assert covered(ot.intervals(result), truth).all()

    same = ot.fit(observe(truth, **design, made_on=GRID), bins, starts=1)
    found = ot.intervals(same)
    assert same.warnings == []
    assert found.values == pytest.approx([1, 1, 0, 0], abs=1e-9)
    assert np.subtract(found.upper, found.lower).max() < 1e-3


def test_the_bootstrap_of_a_penalised_fit_covers_despite_the_bias():
    edges = [0, 0.4, 0.8, 1.2, 2]
    truth = ot.PiecewiseConstantKernel(edges, [0.8, 0.1, 0.5, 0.1])
    data = observe(truth, size=1000, grid=ot.Grid(-1, 1, 40))
    result = ot.fit(data, ot.PiecewiseConstantKernel(edges), penalty="smooth", strength=1.0, starts=1)
    assert ot.relative_error(result.kernel, truth) > 0.5
    assert covered(ot.intervals(result, bootstrap=20), truth).sum() >= 3


def test_intervals_on_other_edges_are_those_of_the_averages():
    edges = [0, 0.5, 1, 2]
    truth = ot.PiecewiseConstantKernel(edges, [0.8, 0.5, 0.5])
    result = ot.fit(observe(truth, size=500, made_on=GRID), ot.PiecewiseConstantKernel(edges), starts=1)
    own, wide, narrow = (ot.intervals(result, edges=asked) for asked in (None, [0, 2], [0, 0.25, 0.5]))
    assert ot.intervals(result, edges=edges) == own
    assert (narrow.edges, narrow.values) == ([0, 0.25, 0.5], pytest.approx([own.values[0]] * 2))
    assert narrow.upper[0] - narrow.lower[0] > own.upper[0] - own.lower[0]

    # The delta method, from a Jacobian by autograd and the multinomial information.
    def chances(values):
        kernel = ot.PiecewiseConstantKernel(edges, values)
        density = ot.ForwardSolver(kernel, GRID)(result.data.initial, result.data.times[0])
        return GRID.cdf(density, [-1, *THRESHOLDS, 1]).diff().flatten()

    values, weights = result.kernel.values.detach(), torch.tensor([0.25, 0.25, 0.5]).double()
    root = torch.autograd.functional.jacobian(chances, values) / (chances(values) + 1e-4).sqrt()[:, None]
    error = (weights @ torch.linalg.solve(500 * root.T @ root, weights)).sqrt().item()
    assert wide.values == pytest.approx([(weights @ values).item()])
    assert (wide.upper[0] - wide.lower[0]) / 2 == pytest.approx(1.96 * error, rel=0.15)
    with pytest.raises(ValueError, match="rise from 0"):
        ot.intervals(result, edges=[1, 0.5])


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning", "ignore:.*weight_norm")
@pytest.mark.parametrize(
    "change", [nn.utils.weight_norm, lambda layer: prune.l1_unstructured(layer, "weight", 1)]
)
def test_a_network_with_a_computed_weight_is_fitted_and_saved(small, change, tmp_path):
    def network():
        torch.manual_seed(0)
        return ot.NeuralKernel(nn.Sequential(change(nn.Linear(1, 4)), nn.Tanh(), nn.Linear(4, 1)))

    truth, given = ot.PowerLawKernel(scale=1), network()
    result = ot.fit(small(truth), given, strength=0, max_iterations=15)
    assert ot.relative_error(result.kernel, truth, 1.5) < 0.1
    assert result.kernel.network[0].weight.count_nonzero() == given.network[0].weight.count_nonzero()
    assert given(0.5).equal(network()(0.5))
    assert ot.load_result(result.save(tmp_path), network()).kernel(0.5).equal(result.kernel(0.5))
