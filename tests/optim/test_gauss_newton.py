import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import opinion_torch as ot


def minimise(parameters, residuals, **options):
    optimizer, losses = ot.GaussNewton(parameters, **options), []
    while optimizer.status == "running" and len(losses) < 200:
        losses.append(optimizer.step(residuals).item())
    assert losses == sorted(losses, reverse=True)
    return optimizer.status


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bounds", [(0, math.inf), (-math.inf, math.inf), (-0.1, 0.2), (-math.inf, 0.2)])
def test_linear_problems_match_scipy(seed, bounds):
    rng = np.random.default_rng(seed)
    matrix, target = torch.from_numpy(rng.normal(size=(12, 5))), torch.from_numpy(rng.normal(size=12))
    x = torch.nn.Parameter(torch.full((5,), 0.1, dtype=torch.float64))
    assert (
        minimise([x], lambda: matrix @ x - target, lower=bounds[0], upper=bounds[1], tolerance=1e-14)
        == "converged"
    )
    assert x.tolist() == pytest.approx(lsq_linear(matrix, target, bounds, tol=1e-14).x, abs=1e-6)


def test_rosenbrock_with_groups_and_a_parameter_that_nothing_sees():
    x, y, unseen = (torch.nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in (-1.2, 1, 0.3))
    groups = [{"params": [x], "lower": -math.inf}, {"params": [y, unseen]}]
    assert minimise(groups, lambda: torch.stack([10 * (y - x**2), 1 - x])) == "converged"
    assert [x.item(), y.item(), unseen.item()] == pytest.approx([1, 1, 0.3])


def test_a_wrong_jacobian_is_reported_as_stalled():
    x = torch.nn.Parameter(torch.ones(1, dtype=torch.float64))
    optimizer = ot.GaussNewton([x])
    optimizer.step(lambda: x - 3, lambda: -torch.ones(1, 1))
    assert (optimizer.status, x.item()) == ("stalled", 1)


def test_a_start_outside_the_bounds_and_nan_residuals_raise():
    x = torch.nn.Parameter(-torch.ones(1))
    with pytest.raises(ValueError, match="outside its bounds"):
        ot.GaussNewton([x]).step(lambda: x)
    with pytest.raises(FloatingPointError):
        ot.GaussNewton([x], lower=-2).step(lambda: x.log())


def test_float32_converges_to_its_own_rounding():
    x, t = torch.nn.Parameter(torch.ones(2)), torch.linspace(0, 1, 30)
    target = (0.3 * torch.exp(-1.7 * t.double())).float()
    assert minimise([x], lambda: x[0] * torch.exp(-x[1] * t) - target) == "converged"
    assert x.tolist() == pytest.approx([0.3, 1.7], rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [(kind, torch.float64) for kind in ("as printed", "spectral", "gauss-newton")]
    + [("spectral", torch.float32)],
)
def test_ten_steps_a_save_a_load_and_ten_more_equal_twenty(kind, dtype, small):
    data = small()

    def make():
        kernel = ot.PiecewiseConstantKernel([0, 0.5, 1, 1.5, 2], [0.1, 2, 0.02, 1]).to(dtype)
        if kind == "gauss-newton":  # damped so heavily that it is still on its way after ten steps
            return kernel, ot.GaussNewton(kernel.parameters(), damping=100, scale=0.001)
        return kernel, ot.AdaptiveProjectedGradient(kernel.parameters(), spectral=kind == "spectral")

    def ten_steps(kernel, optimizer):
        def residuals():
            return (
                data.grid.cdf(ot.ForwardSolver(kernel, data.grid)(data.initial, data.times), data.thresholds)
                - data.shares
            )

        for _ in range(10):
            optimizer.zero_grad()
            residuals().square().mean().backward()
            optimizer.step(residuals) if kind == "gauss-newton" else optimizer.step()
        return kernel.values.tolist()

    straight, resumed, file = make(), make(), io.BytesIO()
    halfway, state = ten_steps(*straight), straight[1].state_dict()
    end = ten_steps(*straight)  # going on must not change the state that was taken
    torch.save(state, file)
    resumed[0].values.data.copy_(torch.tensor(halfway, dtype=dtype))
    resumed[1].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert ten_steps(*resumed) == end != halfway
