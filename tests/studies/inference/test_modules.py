"""A fit of modules within modules, in the modes that a PyTorch program may be in."""

import math

import pytest
import torch
from parts import Double, Exp
from torch import nn
from torch.nn.utils.parametrize import register_parametrization

import opinion_torch as ot

GRID, EDGES = ot.Grid(-1, 1, 16), [0, 0.7, 2]
F0 = [GRID.uniform(), GRID.uniform(-0.8, 0.4)]
QUICK = {"grid": GRID, "starts": 1, "response_noise": 0}


class Two(ot.Kernel):
    def __init__(self):
        super().__init__()
        self.near, self.far = ot.PowerLawKernel(3.0, 0.5), ot.PowerLawKernel(0.1, 0.2)

    def forward(self, r):
        return self.near(r) + self.far(r)


def bins(*values):
    return ot.PiecewiseConstantKernel(EDGES, values or None)


@pytest.fixture(scope="module")
def poll():
    solver = ot.ForwardSolver(bins(0.9, 0.2), GRID, terms=[ot.Diffusion(0.01)])
    return ot.simulate_survey(solver, F0, [0, 1, 2], [-0.5, -0.25, 0, 0.25, 0.5], size=50_000)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta")])
def test_the_caller_s_mode_changes_nothing(poll, mode, tmp_path):
    def numbers():
        result = ot.fit(poll, "bound", **QUICK)
        result = ot.load_result(result.save(tmp_path, overwrite=True))
        return (
            str(result),
            ot.intervals(result).upper,
            ot.validate(result),
            result.forecast([3])["upper"].tolist(),
        )

    with mode():
        found = numbers()
    assert found == numbers()


def test_a_parametrized_term_is_named_bounded_and_saved_as_the_plain_one(poll, tmp_path):
    def term():
        return register_parametrization(ot.Diffusion(0.02), "coefficient", Exp())

    plain, result = (ot.fit(poll, bins(), terms=[each], **QUICK) for each in (ot.Diffusion(), term()))
    wanted, found = (ot.intervals(each).parameters["diffusion"] for each in (plain, result))
    value = wanted["value"]  # the same tangent, followed along the logarithm
    assert found == pytest.approx(
        {key: value * math.exp(x / value - 1) for key, x in wanted.items()}, rel=0.01
    )
    assert ot.load_result(result.save(tmp_path), terms=[term()]).terms[0].strength == result.terms[0].strength
    with pytest.raises(ValueError, match="term of your own"):
        ot.load_result(tmp_path)


def test_a_fit_reaches_the_bound_through_a_parametrization(small):
    data = small(ot.ConfidenceBoundKernel(0.5))
    wanted = ot.fit(data, bins(), starts=1).kernel.values
    result = ot.fit(data, register_parametrization(bins(), "values", Double()), starts=1)
    assert result.kernel.values[1] == wanted[1] == 0
    assert result.kernel.values[0].item() == pytest.approx(wanted[0].item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_the_parts_of_a_kernel_keep_their_own_names(poll):
    found = ot.intervals(ot.fit(poll, Two(), max_iterations=2, **QUICK)).parameters
    assert set(found) == {"near.rate", "near.exponent", "far.rate", "far.exponent"}


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
@pytest.mark.parametrize("tracked", [True, False])
def test_a_network_is_fitted_and_opened_in_eval_mode(small, tracked, tmp_path):
    def network():
        norm = nn.BatchNorm1d(2, track_running_stats=tracked)
        return ot.NeuralKernel(nn.Sequential(nn.Linear(1, 2), norm, nn.Dropout(), nn.Linear(2, 1)))

    torch.manual_seed(0)
    result = ot.fit(small(), given := network(), max_iterations=3)
    assert given.training
    assert any("Even in eval mode" in text for text in result.warnings) != tracked
    assert ot.load_result(result.save(tmp_path), network()).kernel([0.2, 1]).equal(result.kernel([0.2, 1]))


def test_a_fit_that_is_worse_than_no_change_warns(small):
    with pytest.warns(ot.FitWarning) as caught:
        ot.fit(small(), bins(40, 40), optimizer="adam", max_iterations=1)
    assert any('"no change"' in str(each.message) for each in caught)
    assert caught[0].filename == __file__


def test_share_loss_goes_through_a_wrapper(small):
    class Counting(nn.Module):
        def __init__(self, module):
            super().__init__()
            self.module, self.calls = module, 0

        def forward(self, *arguments, **options):
            self.calls += 1
            return self.module(*arguments, **options)

    wrapper = Counting(ot.ForwardSolver(bins(), GRID, terms=[ot.Resets(0.1)]))
    assert ot.share_loss(wrapper, small()) == ot.share_loss(wrapper.module, small())
    assert wrapper.calls == 1


def test_an_absent_device_is_refused(small):
    with pytest.raises(ValueError, match="cannot be used"):
        ot.analyze(small(), device="cuda:99")
