"""Meeting partway, against closed forms and sampled meetings."""

import copy
import itertools
from functools import partial

import numpy as np
import pytest
import torch

import opinion_torch as ot
from opinion_torch.dynamics.compromise import landing
from opinion_torch.dynamics.linearize import linearize

GRID = ot.Grid(-1, 1, 40)
ONE = ot.PiecewiseConstantKernel([0, 3], [1]).requires_grad_(False)


@pytest.fixture(params=["torch", "fused"])
def solver(request):
    return partial(ot.ForwardSolver, backend=request.param)


def learnable(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def camps(grid):
    x = grid.centers
    return grid.normalize(torch.exp(-(((x + 0.4) / 0.2) ** 2)) + 0.6 * torch.exp(-(((x - 0.35) / 0.25) ** 2)))


@pytest.mark.parametrize("compromise", [0.03, 0.25, 0.5, 0.618, 1.0])
def test_landing_is_that_of_people_spread_over_their_cells(compromise):
    own, others, (x, y) = 4, torch.arange(12), np.random.default_rng(0).random((2, 100_000))
    near, far, chance = landing(torch.tensor(own), others, learnable(compromise).detach())
    for other in range(12):
        cells = np.floor(own + x + compromise * (other + y - own - x)).astype(int)
        expected = np.bincount([near[other], far[other]], [1 - chance[other], chance[other]], 12)
        assert np.bincount(cells, minlength=12) / len(x) == pytest.approx(expected, abs=0.007)


@pytest.mark.parametrize("seed", range(6))
def test_mass_mean_and_sign_are_kept(solver, seed):
    rng = np.random.default_rng(seed)
    grid = ot.Grid(-1, 2, int(rng.integers(5, 60)))
    kernel = ot.PiecewiseConstantKernel(np.linspace(0, 3, 7), 8 * rng.random(6) * (rng.random(6) < 0.7))
    heights = rng.random((3, grid.cells)) ** 6 * (rng.random((3, grid.cells)) < 0.3)
    heights[:, 1] += 1e-3
    f0 = grid.normalize(heights)
    f = solver(kernel.requires_grad_(False), grid, compromise=rng.random())(f0, rng.random(5))
    assert (f.sum(-1) * grid.dx - 1).abs().max() < 1e-12
    assert (grid.mean(f) - grid.mean(f0)[:, None]).abs().max() < 1e-12
    assert f.min() >= 0


@pytest.mark.parametrize("compromise", [0.1, 0.3, 0.707])
def test_variance_falls_at_four_mu_one_minus_mu_theta(solver, compromise):
    grid = ot.Grid(-1, 1, 200)
    before, after = grid.variance(solver(ONE, grid, compromise=compromise)(grid.uniform(), [0, 1])).tolist()
    assert np.log(before / after) == pytest.approx(4 * compromise * (1 - compromise), rel=1e-3)


def test_swapping_opinions_changes_nothing(solver):
    assert torch.allclose(
        solver(ONE, GRID, compromise=1)(camps(GRID), [2])[0], camps(GRID), rtol=0, atol=1e-13
    )


def test_mu_and_one_minus_mu_give_the_same_densities(solver):
    runs = [solver(ot.ConfidenceBoundKernel(0.7), GRID, compromise=each) for each in (0.23, 0.77)]
    assert torch.allclose(*(run(camps(GRID), [2]) for run in runs), rtol=0, atol=1e-13)


def test_a_learnable_half_is_the_paper_s_scheme(solver):
    runs = [solver(ot.ConfidenceBoundKernel(0.7), GRID, compromise=half) for half in (0.5, learnable(0.5))]
    assert torch.allclose(*(run(camps(GRID), [0.3, 2]) for run in runs), rtol=0, atol=1e-13)


@pytest.mark.parametrize("compromise", [0.2, 0.37])
@torch.no_grad()
def test_order_two_in_dx_and_four_in_time(compromise):
    def shares(cells, step):
        grid = ot.Grid(-1, 1, cells)
        run = ot.ForwardSolver(ot.ConfidenceBoundKernel(0.6), grid, compromise=compromise, max_step=step)
        return grid.cdf(run(camps(grid), [2]), np.linspace(-0.8, 0.8, 9))

    def orders(runs):
        return -np.diff(np.log2([(coarse - fine).abs().max() for coarse, fine in itertools.pairwise(runs)]))

    assert orders([shares(cells, 0.2) for cells in (100, 200, 400, 800)]) == pytest.approx(2, abs=0.1)
    assert orders([shares(40, step) for step in (0.2, 0.1, 0.05, 0.025)]) == pytest.approx(4, abs=0.2)


def slope_in_compromise(grid, compromise, readout):
    run = ot.ForwardSolver(ONE, grid, compromise=learnable(compromise))
    return linearize(run, camps(grid)[None], [1], readout)[1].flatten()


def test_the_derivative_in_mu_has_no_ripples():
    """The variance is V·exp(−4μ(1 − μ)). The sweep holds ¼, ⅓ and ½, where many landing points cross a cell."""
    grid = ot.Grid(-1, 1, 60)
    squares, variance = (grid.centers - grid.mean(camps(grid))) ** 2, grid.variance(camps(grid)).item()
    for compromise in [*np.arange(12, 109) / 120, 0.499, 0.501]:
        found = slope_in_compromise(grid, compromise, lambda f: f @ squares[:, None] * grid.dx).item()
        exact = -4 * (1 - 2 * compromise) * np.exp(-4 * compromise * (1 - compromise))
        assert found / variance == pytest.approx(exact, rel=0.005, abs=1e-10)


@pytest.mark.parametrize("compromise", [0.25, 1 / 3, 0.5])
def test_the_derivative_in_mu_has_no_kinks(compromise):
    below, at, above = (
        slope_in_compromise(GRID, compromise + shift, lambda f: f) for shift in (-1e-9, 0, 1e-9)
    )
    assert torch.allclose(below, at, atol=1e-6) and torch.allclose(above, at, atol=1e-6)


@pytest.mark.parametrize("truth", [0.15, 0.4])
def test_theta_and_mu_come_back_together_from_exact_shares(truth):
    edges, times, cuts = [0, 0.5, 1, 2], [0.5, 1, 2], np.linspace(-0.8, 0.8, 9)
    f0 = torch.stack([camps(GRID), GRID.uniform()])
    exact = ot.ForwardSolver(ot.PiecewiseConstantKernel(edges, [0.9, 0.4, 0.1]), GRID, compromise=truth)
    shares = GRID.cdf(exact(f0, times), cuts).detach()
    run = ot.ForwardSolver(ot.PiecewiseConstantKernel(edges, [0.5] * 3), GRID, compromise=learnable(0.3))
    optimizer = ot.GaussNewton(
        [{"params": [run.compromise], "lower": 0.01, "upper": 0.5}, {"params": run.kernel.parameters()}]
    )
    for _ in range(25):
        optimizer.step(lambda: GRID.cdf(run(f0, times), cuts) - shares)
    assert [run.compromise.item(), *run.kernel.values.tolist()] == pytest.approx(
        [truth, 0.9, 0.4, 0.1], abs=1e-6
    )


def test_vmap_over_mu_equals_a_loop():
    run = ot.ForwardSolver(ONE, GRID, compromise=learnable(0.5))

    def densities(compromise):
        return torch.func.functional_call(run, {"compromise": compromise}, (camps(GRID), [0.3]))

    each = torch.tensor([0.1, 0.5, 1.0], dtype=torch.float64)
    assert torch.allclose(torch.func.vmap(densities)(each), torch.stack([*map(densities, each)]), atol=1e-13)


def test_only_a_parameter_enters_the_state_and_it_is_projected():
    assert "compromise" not in ot.ForwardSolver(ONE, GRID, compromise=0.3).state_dict()
    run = copy.deepcopy(ot.ForwardSolver(ONE, GRID, compromise=learnable(0.3)))
    for outside, inside in ((1.2, 1.0), (-0.1, 0.001)):
        run.load_state_dict(run.state_dict() | {"compromise": torch.tensor(outside)})
        with pytest.raises(ValueError, match=r"call solver.project_\(\)"):
            run(GRID.uniform(), [1])
        run.project_()
        assert run.compromise.item() == inside


@pytest.mark.parametrize("compromise", [0, -0.2, 1.01, float("nan"), [[0.2, 0.3]], [0.2, 2], "fit", None])
def test_a_bad_compromise_is_named(compromise):
    with pytest.raises(ValueError, match="compromise"):
        ot.ForwardSolver(ONE, GRID, compromise=compromise)
