"""What every kernel owes, on every backend and under every optimizer."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from parts import Double, Exp
from scipy.integrate import quad
from torch import nn
from torch.nn.utils import parametrize

import opinion_torch as ot
from opinion_torch.dynamics.linearize import linearize
from opinion_torch.studies.inference.search.jobs import Jobs


class Exponential(ot.Kernel):
    nonnegative = ("rate",)

    def __init__(self):
        super().__init__()
        self.rate, self.log_length = nn.Parameter(torch.tensor(0.7)), nn.Parameter(torch.tensor(-0.2))

    def forward(self, r):
        return self.rate * torch.exp(-r / self.log_length.exp())


class Sum(ot.Kernel):
    def __init__(self, *parts):
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, r):
        return sum(part(r) for part in self.parts)


class Shift(nn.Module):
    def forward(self, x):
        return x + 1

    def right_inverse(self, x):
        return x - 1


def normalised():
    return ot.NeuralKernel(nn.Sequential(nn.Linear(1, 2), nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 1)))


KERNELS = {
    "bins": lambda: ot.PiecewiseConstantKernel([0, 0.33, 0.9, 1.5], [0.6, 0.7, 0.3]),
    "bound": lambda: ot.ConfidenceBoundKernel(0.83, 0.6),
    "power": lambda: ot.PowerLawKernel(0.8, 1.1, scale=0.3),
    "neural": ot.NeuralKernel,
    "wrapped": lambda: ot.NeuralKernel(nn.Sequential(nn.Linear(1, 3), nn.SiLU(), nn.Linear(3, 1))),
    "subclass": lambda: Exponential().double(),
    "of kernels": lambda: Sum(ot.PowerLawKernel(0.8, 0.4, scale=0.3), Exponential()).double(),
    "parametrized": lambda: parametrize.register_parametrization(KERNELS["bins"](), "values", Exp()),
    "normalised": lambda: normalised().eval(),
}
NESTED = ("of kernels", "parametrized", "normalised")
OPTIMIZERS = {
    **{name: name for name in ("gauss-newton", "algorithm1", "spectral", "adam")},
    "class": torch.optim.Rprop,
    "function": partial(torch.optim.LBFGS, max_iter=2, tolerance_grad=0, line_search_fn="strong_wolfe"),
}
GRID = ot.Grid(-1, 1, 16)


@pytest.fixture(params=KERNELS)
def kernel(request):
    torch.manual_seed(0)
    return KERNELS[request.param]()


def test_symmetric_nonnegative_and_float64(kernel):
    r = np.random.default_rng(0).uniform(0, 3, (5, 7))
    assert torch.equal(kernel(r), kernel(-r))
    assert (kernel(r) >= 0).all()
    assert (kernel(r).shape, kernel(r).dtype, kernel(0.1).shape) == ((5, 7), torch.float64, ())
    assert kernel.float().weights(GRID).dtype == torch.float32


def test_weights_and_averages_match_scipy_quadrature(kernel):
    def integral(weight, low, high):
        jumps = [r for r in (0, 0.33, 0.83, 0.9, 1.5, (low + high) / 2) if low < r < high]
        return quad(lambda r: kernel(r).item() * weight(r), low, high, points=jumps)[0]

    for d in (0, 1, 3, 7, 12):
        hat = integral(lambda r, d=d: 1 - abs(r / GRID.dx - d), (d - 1) * GRID.dx, (d + 1) * GRID.dx)
        assert kernel.weights(GRID)[d].item() == pytest.approx(hat / GRID.dx, abs=1e-8)
    assert kernel.averages([0.2, 1.0]).item() == pytest.approx(
        integral(lambda r: 1 / 0.8, 0.2, 1.0), rel=1e-5
    )


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_gradient_and_jacobian_match_finite_differences(kernel, backend):
    f0, times, thresholds = GRID.uniform(-0.9, 0.7)[None], [0.3, 0.6], [-0.5, 0.2]
    direction = [torch.randn_like(p) for p in kernel.parameters()]

    def shares(model):
        return GRID.cdf(ot.ForwardSolver(model, GRID, backend=backend)(f0, times), thresholds)

    def moved(by):
        other = copy.deepcopy(kernel)
        for parameter, change in zip(other.parameters(), direction):
            parameter.data += by * change
        return shares(other).detach()

    expected, vector = (moved(1e-6) - moved(-1e-6)) / 2e-6, nn.utils.parameters_to_vector(direction)
    gradient = nn.utils.parameters_to_vector(
        torch.autograd.grad(shares(kernel).sum(), list(kernel.parameters()))
    )
    _, jacobian = linearize(ot.ForwardSolver(kernel, GRID, backend=backend), f0, times, thresholds)
    assert expected.abs().max() > 1e-4
    assert (gradient @ vector).item() == pytest.approx(expected.sum().item(), abs=1e-8)
    assert torch.allclose(jacobian @ vector, expected, atol=1e-8, rtol=0)


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
@pytest.mark.parametrize(
    ("kernel", "backend"),
    # A backend sees only weights, so the slow one need not try every way of nesting modules.
    [(name, "fused") for name in KERNELS] + [(name, "torch") for name in KERNELS if name not in NESTED],
    indirect=["kernel"],
)
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_fit_lowers_the_loss_and_leaves_the_original_alone(kernel, optimizer, backend, small):
    data, before = small(), copy.deepcopy(kernel.state_dict())
    result = ot.fit(
        data, kernel, optimizer=OPTIMIZERS[optimizer], starts=1, max_iterations=3, strength=0, backend=backend
    )
    assert result.loss < ot.share_loss(ot.ForwardSolver(kernel, GRID), data)
    assert result.loss == pytest.approx(min(result.losses))
    assert (result.kernel.weights(GRID) >= 0).all()
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


@pytest.mark.parametrize("name", ["bins", "bound", "power", "subclass"])
def test_fit_recovers_the_parameters_from_other_values(name, small):
    truth, start = KERNELS[name](), KERNELS[name]()
    for parameter in start.parameters():
        parameter.data *= 1.6
    assert ot.relative_error(ot.fit(small(truth), start).kernel, truth, 2) < 1e-8


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_intervals_hold_the_estimate_and_respect_the_bound(kernel, small):
    data = small()
    polls = ot.simulate_survey(
        ot.ForwardSolver(KERNELS["bins"](), GRID), data.initial, [0, 1, 2], [-0.5, 0, 0.5], size=5000
    )
    sure = ot.intervals(ot.fit(polls, kernel, grid=GRID, starts=1, max_iterations=20, response_noise=0))
    assert all(0 <= low <= value <= high for low, value, high in zip(sure.lower, sure.values, sure.upper))
    assert any(low < high < math.inf for low, high in zip(sure.lower, sure.upper))
    assert sure.p_value < 1e-6


def test_a_subclass_with_float32_parameters_gives_float64_densities():
    assert ot.ForwardSolver(Exponential(), GRID)(GRID.uniform(), [1]).dtype == torch.float64


class Broken(ot.Kernel):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ot.PiecewiseConstantKernel([0, 1, 2], [1, -0.1]), "values must be finite and nonnegative"),
        (
            lambda: ot.PiecewiseConstantKernel([0, 1, 2], [1, math.nan]),
            "values must be finite and nonnegative",
        ),
        (lambda: ot.PiecewiseConstantKernel([0, 1, 2], [1]), "values must hold one rate per bin"),
        (lambda: ot.PiecewiseConstantKernel([0.5, 1]), "edges"),
        (lambda: ot.PiecewiseConstantKernel([0, 2, 1]), "edges"),
        (lambda: ot.ConfidenceBoundKernel(bound=-1), "bound"),
        (lambda: ot.PowerLawKernel(rate=math.nan), "rate"),
        (lambda: ot.NeuralKernel(nn.Linear(1, 2))(0.5), "network"),
        (lambda: Broken(lambda r: 1 - r).weights(GRID), r"forward\(r\) must be finite and nonnegative"),
        (lambda: Broken(lambda r: r.sum()).weights(GRID), "same shape"),
        (lambda: ot.relative_error(ot.PowerLawKernel(), ot.PowerLawKernel()), "max_distance"),
    ],
)
def test_bad_input_names_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_values_that_an_optimizer_made_negative_are_refused_until_projected():
    kernel = KERNELS["bins"]()
    kernel.values.data[1] = -1e-3
    with pytest.raises(ValueError, match="project_"):
        kernel.weights(GRID)
    kernel.project_()
    assert kernel.values.tolist() == [0.6, 0, 0.3]


def test_projection_reaches_the_parts_of_parts():
    inner = Exponential()
    inner.rate.data.fill_(-1)
    ot.ForwardSolver(Sum(Sum(inner)), GRID).project_()
    assert (inner.rate.item(), inner.log_length.item()) == (0, pytest.approx(-0.2))


@pytest.mark.parametrize(("step", "wanted"), [(Double(), [1, 0, 0]), (Shift(), [1.5, 0, 0.75])])
def test_projection_bounds_the_values_that_a_parametrization_shows(step, wanted):
    kernel = parametrize.register_parametrization(KERNELS["bins"](), "values", step)
    kernel.get_parameter("parametrizations.values.original").data = torch.tensor([0.5, -2, -0.25]).double()
    kernel.project_()
    assert kernel.values.tolist() == wanted


def test_a_job_carries_any_kernel(kernel):
    with ThreadPoolExecutor(1) as pool:
        (weights,) = Jobs(pool).map("job", [partial(kernel.weights, GRID)])
    assert weights.equal(kernel.weights(GRID))


def test_the_state_restores_any_kernel(kernel):
    other = copy.deepcopy(kernel)
    for parameter in other.parameters():
        parameter.data *= 0.5
    assert not other.weights(GRID).equal(kernel.weights(GRID))
    other.load_state_dict(kernel.state_dict())
    assert other.weights(GRID).equal(kernel.weights(GRID))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (normalised, "in training mode"),
        (lambda: Sum(ot.ConfidenceBoundKernel()), "no derivative in the bound"),
    ],
)
def test_a_part_that_spoils_theta_or_its_derivative_is_named(make, words):
    with pytest.warns(UserWarning, match=words):
        make().weights(GRID)


def test_theta_that_depends_on_the_batch_is_told_apart(kernel):
    assert kernel._is_pointwise(2)
    assert not Broken(lambda r: r / r.mean())._is_pointwise(2)
