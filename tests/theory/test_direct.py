import numpy as np
import pytest
import torch
from scipy.integrate import dblquad

import opinion_torch as ot

GRID = ot.Grid(-1, 1, 1280)


class Smooth(ot.Kernel):
    def forward(self, r):
        return torch.cos(torch.pi / 2 * r.clamp(max=1)) ** 2


def from_blocks(truth, count, noise=0.0):
    width, solver = 0.5 / count, ot.ForwardSolver(truth, GRID)
    distances = 2 * width * np.arange(1, count + 1)
    f0 = [ot.two_blocks(GRID, 0.1, distance, width) for distance in distances]
    return distances, ot.kernel_from_two_blocks(
        distances, ot.initial_rates(solver, f0, [0.1]).detach() + noise
    )


def from_uniform(truth, count):
    thresholds = np.linspace(0, 1, count + 1)
    rates = ot.initial_rates(ot.ForwardSolver(truth, GRID), GRID.uniform(), thresholds)
    return thresholds, ot.kernel_from_uniform(thresholds, rates)


@pytest.mark.parametrize("method", [from_blocks, from_uniform])
@pytest.mark.parametrize(("truth", "last"), [(Smooth(), 0.02), (ot.ConfidenceBoundKernel(0.36), 0.12)])
def test_the_error_falls_as_the_data_is_refined(method, truth, last):
    errors = [ot.relative_error(method(truth, count)[1], truth, 1) for count in (5, 20, 80)]
    assert errors[0] > 1.3 * errors[1] > 1.3**2 * errors[2]
    assert errors[2] < last


def test_the_stability_bound_holds_and_is_nearly_reached():
    noise = 0.01 * (-1) ** torch.arange(20)[:, None]
    distances, kernel = from_blocks(Smooth(), 20, noise)
    miss = (kernel(distances) - Smooth()(distances)).abs().max()
    assert 0.5 < miss / ot.stability_bound(0.01, width=0.025, slope=np.pi / 2) <= 1


def test_the_corrected_integral_kernel_gives_the_rate_and_the_printed_one_does_not():
    grid, a = ot.Grid(-4, 4, 800), 0.3

    def f0(x):
        return np.exp(-(x**2) / 0.72) / np.sqrt(0.72 * np.pi)

    def rate(sign):
        def integrand(x, y):
            return (
                2
                * np.cos(np.pi * y / 2) ** 2
                * (f0(a - y + x) * f0(a + x) - f0(a + sign * y - x) * f0(a - x))
            )

        return dblquad(integrand, 0, 1, 0, lambda y: y / 2)[0]

    measured = ot.initial_rates(ot.ForwardSolver(Smooth(), grid), f0(grid.centers.numpy()), [a]).item()
    assert measured == pytest.approx(rate(+1), rel=2e-3)
    assert measured != pytest.approx(rate(-1), rel=0.2)


def test_two_blocks_give_half_the_kernel_as_k_equals_h_over_4w():
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(2, rate=0.8), GRID)
    assert ot.initial_rates(solver, ot.two_blocks(GRID, 0, 0.5, 0.1), [0]).item() == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ot.two_blocks(GRID, 0, 0.2, 0.15), "width"),
        (lambda: ot.kernel_from_two_blocks([0.1, 0.2], [1]), "rates"),
        (lambda: ot.kernel_from_uniform([0, 0.1, 0.5, 1], [0] * 4), "evenly spaced"),
    ],
)
def test_bad_input_names_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()
