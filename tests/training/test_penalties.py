"""`roughness` against sums that are known in closed form."""

import pytest
import torch

import opinion_torch as ot


class Ramp(ot.Kernel):
    def forward(self, r):
        return 50 * r


def test_bins_are_penalised_by_their_own_jumps():
    kernel = ot.PiecewiseConstantKernel([0, 1, 3, 4], [30, 10, 20])
    assert ot.roughness(kernel, penalty="smooth", rate=10).item() == pytest.approx(2**2 + 1**2)
    total = ot.roughness(kernel)
    assert total.item() == pytest.approx(20 + 10, abs=0.02)
    assert torch.autograd.grad(total, kernel.values)[0].tolist() == pytest.approx([1, -2, 1], abs=1e-5)


@pytest.mark.parametrize(("penalty", "each"), [("tv", 100 / 64 - 0.01), ("smooth", (100 / 64) ** 2)])
def test_a_kernel_without_bins_is_cut_into_64_and_the_residuals_square_to_the_penalty(penalty, each):
    residuals = ot.roughness(Ramp(), 2, penalty=penalty, residuals=True)
    assert residuals.square().tolist() == pytest.approx([each] * 63, rel=1e-4)
    assert ot.roughness(Ramp(), 2, penalty=penalty).item() == pytest.approx(63 * each, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "max_distance"), ({"max_distance": 2, "penalty": "l1"}, "smooth, tv"), ({"rate": 0}, "rate")],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        ot.roughness(Ramp(), **options)
