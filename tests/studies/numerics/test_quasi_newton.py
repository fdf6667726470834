import pytest
import torch

from opinion_torch.studies.numerics.quasi_newton import QuasiNewton


@pytest.mark.parametrize(("upper", "wanted"), [(5.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_it_finds_rosenbrock_s_minimum_from_a_wrong_curvature_that_it_seldom_asks_for(upper, wanted):
    x, asked = torch.nn.Parameter(torch.tensor([-1.2, 0.3]).double()), []
    optimizer = QuasiNewton([x], lower=-5, upper=upper, tolerance=1e-14)

    def residuals():
        return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 1 + 0 * x[0]])

    for _ in range(200):
        if optimizer.status == "running":
            optimizer.step(residuals, lambda: asked.append(1) or torch.eye(2).double())
    assert (optimizer.status, x.tolist()) == ("converged", pytest.approx(wanted, abs=1e-4))
    assert len(asked) <= 2


def test_an_accepted_trial_is_not_evaluated_again():
    x, points = torch.nn.Parameter(torch.tensor([2.0, 3.0], dtype=torch.float64)), []

    def residuals():
        points.append(tuple(x.tolist()))
        return torch.cat([x**2 - 2, x.new_ones(1)])

    optimizer = QuasiNewton([x])
    for _ in range(4):
        optimizer.step(residuals, lambda: torch.cat([torch.diag(2 * x), x.new_zeros(1, 2)]))
    assert len(points) == len(set(points)) >= 5
