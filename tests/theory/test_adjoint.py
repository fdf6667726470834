import copy

import numpy as np
import pytest
import torch

import opinion_torch as ot

EDGES, VALUES = [0, 0.4, 0.8, 2], [1.0, 0.5, 0.1]


def setting(cells, **options):
    grid = ot.Grid(-1, 1, cells)
    f0 = grid.normalize(torch.exp(-(((grid.centers - 0.1) / 0.45) ** 2)))
    return grid, f0, ot.ForwardSolver(ot.PiecewiseConstantKernel(EDGES, VALUES), grid, **options)


def by_bin(solver, f0, **options):
    """The derivative integrated over each bin with the trapezoidal rule."""
    r, slope = (part.numpy() for part in ot.frechet_derivative(solver, f0, -0.2, 2.0, **options))
    r, slope = np.r_[r, 2], np.r_[slope, 0]
    total = np.r_[0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(r))]
    return np.diff(np.interp(EDGES, r, total))


def autograd(solver, f0):
    return torch.autograd.grad(solver.grid.cdf(solver(f0, [2.0]), [-0.2]).sum(), solver.kernel.values)[
        0
    ].numpy()


@pytest.mark.parametrize("compromise", [0.5, 0.3])
def test_agrees_with_autograd_to_fourth_order_in_time(compromise):
    _, f0, solver = setting(40, max_step=0.005, compromise=compromise)
    errors = [np.abs(by_bin(solver, f0, steps=steps) - autograd(solver, f0)).max() for steps in (8, 16, 32)]
    assert errors[-1] < 1e-7
    assert np.diff(np.log2(errors)) == pytest.approx(-4, abs=0.3)


def test_agrees_with_finite_differences_on_a_fine_grid_to_second_order_in_dx():
    grid, f0, solver = setting(640, max_step=0.1)

    def share(k, by):
        other = copy.deepcopy(solver)
        other.kernel.values.data[k] += by
        return grid.cdf(other(f0, [2.0]), [-0.2]).item()

    expected = np.array([(share(k, 1e-5) - share(k, -1e-5)) / 2e-5 for k in range(3)])
    errors = [np.abs(by_bin(s, f, steps=20) - expected).max() for _, f, s in map(setting, (20, 40, 80))]
    assert errors[-1] < 5e-3 * np.abs(expected).max()
    assert np.diff(np.log2(errors)) == pytest.approx(-2, abs=0.2)


def test_the_adjoint_at_the_start_is_the_derivative_in_f0():
    grid, f0, solver = setting(40, max_step=0.01)
    taus, g = ot.solve_adjoint(solver, f0, -0.2, 2.0, steps=100)
    (expected,) = torch.autograd.grad(grid.cdf(solver(f0.requires_grad_(), [2.0]), [-0.2]).sum(), f0)
    assert (taus[0], taus[-1]) == (0, 2)
    assert torch.allclose(g[-1], (grid.centers < -0.2).double())
    assert torch.allclose(g[0] * grid.dx, expected, atol=1e-8)


def test_initial_rates_follow_the_compromise():
    grid, f0, solver = setting(40, compromise=0.2)
    before, after = grid.cdf(solver(f0, [0, 1e-6]), [-0.2, 0.4])
    assert torch.allclose(ot.initial_rates(solver, f0, [-0.2, 0.4]), (after - before) / 1e-6, atol=1e-6)


def test_refuses_terms_and_odd_steps():
    _, f0, solver = setting(20, terms=[ot.Drift(0.1)])
    with pytest.raises(ValueError, match="no extra terms"):
        ot.frechet_derivative(solver, f0, 0, 1)
    with pytest.raises(ValueError, match="steps must be even"):
        ot.solve_adjoint(setting(20)[2], f0, 0, 1, steps=7)
