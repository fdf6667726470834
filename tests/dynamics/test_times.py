"""Derivatives in the output times, against the closed form of resets."""

import pytest
import torch
from torch.autograd import forward_ad

import opinion_torch as ot

GRID, RATE = ot.Grid(0, 1, 10), 0.3
F0, BASE = torch.stack([GRID.uniform(0, 0.3), GRID.uniform(0.1, 0.5)]), GRID.uniform(0.5, 1)


@pytest.fixture(params=["torch", "fused"])
def below_half(request):
    """Times to the share that has not yet redrawn, exp(−rate·t). The steps are 0.2 long."""
    terms = [ot.Resets(RATE, base=BASE)]
    solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(rate=0), GRID, terms=terms, backend=request.param)
    solver.requires_grad_(False)
    return lambda times: GRID.cdf(solver(F0, times), [0.5])[..., 0]


@pytest.mark.parametrize("times", [[0.0], [0.4, 0.0, 0.2], [0.33, 0.6], [[0.0, 0.5], [0.4, 0.1]]])
def test_both_modes_at_zero_on_steps_and_between_them(below_half, times):
    times = torch.tensor(times, dtype=torch.float64)
    exact, seeds = -RATE * torch.exp(-RATE * times), 1 + times
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(below_half(forward_ad.make_dual(times, seeds))).tangent
    assert torch.allclose(tangent, seeds * exact, rtol=1e-5)
    (gradient,) = torch.autograd.grad((seeds * below_half(times.requires_grad_())).sum(), times)
    assert torch.allclose(gradient, (seeds * exact).expand(2, -1).sum_to_size(times.shape), rtol=1e-5)


def test_a_list_that_mixes_numbers_and_tensors_keeps_the_derivative(below_half):
    pace = torch.tensor(0.5, requires_grad=True)
    below_half([0, 1, 1 + pace])[0].sum().backward()
    assert torch.allclose(pace.grad, -RATE * torch.exp(-RATE * (1 + pace)))


def test_vmap_over_times_is_refused(below_half):
    with pytest.raises(ValueError, match="vmap cannot run over times"):
        torch.func.vmap(below_half)(torch.ones(3, 2))
