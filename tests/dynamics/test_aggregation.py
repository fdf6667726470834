"""The aggregation equation against closed forms, particles, and the paper's equation for small steps."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import opinion_torch as ot


def everyone(rate=1.0):
    return ot.PiecewiseConstantKernel([0, 20], [rate], signed=rate < 0).requires_grad_(False)


def bump(grid, middle=0.2, width=0.3):
    return grid.normalize(torch.exp(-(((grid.centers - middle) / width) ** 2) / 2))


def distance(grid, first, second):
    return ((first - second).abs().sum() * grid.dx).item()


@pytest.mark.parametrize("normalize", [False, True])
def test_the_steady_state_for_a_constant_diffusion_is_normal(normalize):
    grid = ot.Grid(-2, 2, 80)
    solver = ot.AggregationSolver(everyone(3 if normalize else 1), grid, 0.09, normalize)
    density = solver(grid.uniform(-0.5, 0.9), [12])[0]
    assert distance(grid, density, bump(grid, 0.2, 0.3)) < 1e-3


def test_the_steady_state_for_a_diffusion_that_vanishes_at_the_ends_is_toscani_s():
    grid, variance, mean = ot.Grid(-1, 1, 100), 0.5, 0.2
    solver, x = ot.AggregationSolver(everyone(), grid, lambda x: variance * (1 - x**2) ** 2 / 2), grid.centers
    power = mean / (2 * variance)
    exact = (
        (1 + x) ** (power - 2)
        * (1 - x) ** (-power - 2)
        * torch.exp(-(1 - mean * x) / (variance * (1 - x**2)))
    )
    assert distance(grid, solver(grid.uniform(-0.4, 0.8), [8])[0], grid.normalize(exact)) < 3e-3


@pytest.mark.parametrize("rate", [1.0, -0.3])
def test_the_variance_relaxes_at_twice_the_rate(rate):
    grid, diffusion = ot.Grid(-3, 3, 240), 0.05
    before, after = grid.variance(ot.AggregationSolver(everyone(rate), grid, diffusion)(bump(grid), [0, 0.7]))
    wanted = diffusion / rate + (before.item() - diffusion / rate) * math.exp(-2 * rate * 0.7)
    assert after.item() == pytest.approx(wanted, rel=2e-3)


class Tilted(ot.PairKernel):
    def forward(self, x, y):
        return torch.sigmoid(3 * (y - x) + x)


class Wave(ot.Kernel):
    signed = True

    def forward(self, r):
        return -2 * torch.cos(3 * r) * torch.exp(-r)


@pytest.mark.parametrize(
    ("kernel", "theta", "normalize"),
    [
        (Wave(), lambda x, y: -2 * np.cos(3 * (x - y)) * np.exp(-abs(x - y)), False),
        (Tilted(), lambda x, y: 1 / (1 + np.exp(2 * x - 3 * y)), False),
        (ot.ConfidenceBoundKernel(0.5), lambda x, y: 1.0 * (abs(x - y) < 0.5), True),
    ],
    ids=["signed", "both opinions", "Hegselmann and Krause"],
)
def test_it_agrees_with_particles(kernel, theta, normalize):
    """The particles take Euler–Maruyama steps, and feel each other through a fine histogram."""
    rng, step, edges = np.random.default_rng(0), 0.01, np.linspace(-2, 2, 401)
    x, places = rng.uniform(-1, 0.8, 50_000), (edges[1:] + edges[:-1]) / 2
    rates = theta(places[:, None], places)
    for _ in range(100):
        masses = np.histogram(x, edges)[0] / len(x)
        velocity = rates * (places - places[:, None]) @ masses / (rates @ masses + 1e-12 if normalize else 1)
        x += step * np.interp(x, places, velocity) + np.sqrt(0.02 * (1 + x**2) * step) * rng.normal(
            size=len(x)
        )
    grid, cuts = ot.Grid(-2, 2, 200), np.linspace(-1.2, 1.2, 25)
    solver = ot.AggregationSolver(kernel, grid, lambda x: 0.01 * (1 + x**2), normalize)
    start, end = grid.cdf(solver(grid.uniform(-1, 0.8), [0, 1]), cuts).detach().numpy()
    assert np.abs((x[:, None] <= cuts).mean(0) - end).max() < 0.008 < 0.05 < np.abs(start - end).max()


def test_it_is_the_limit_of_the_paper_s_equation_for_small_steps():
    grid, noise = ot.Grid(-1, 1, 300), 0.02
    limit = ot.AggregationSolver(ot.ConfidenceBoundKernel(0.6, 2), grid, noise)(bump(grid), [0.5])

    def gap(step):
        kernel = ot.ConfidenceBoundKernel(0.6, 2 / (2 * step))
        solver = ot.ForwardSolver(kernel, grid, compromise=step, terms=[ot.Diffusion(noise)])
        return distance(grid, solver(bump(grid), [0.5]), limit)

    gaps = [gap(step) for step in (0.4, 0.2, 0.1, 0.05)]
    assert np.divide(gaps[:-1], gaps[1:]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("kernel", "diffusion", "order"),
    [(Wave(), 0.03, 2), (Tilted(), lambda x: 0.03 * (1 + x**2), 2), (Wave(), 0, 1)],
)
def test_its_order_in_dx(kernel, diffusion, order):
    def masses(cells):
        grid = ot.Grid(-1.5, 1.5, cells)
        return grid.cdf(
            ot.AggregationSolver(kernel, grid, diffusion)(bump(grid), [0.5]), np.linspace(-1.5, 1.5, 31)
        )

    coarse, middle, fine = map(masses, (120, 240, 480))
    assert math.log2((coarse - middle).norm() / (middle - fine).norm()) == pytest.approx(order, abs=0.15)


class Parabola(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(size))

    def forward(self, x):
        return self.size * (1 - x**2)


def random_solver(seed, cells, **options):
    torch.manual_seed(seed)
    rng, grid, normalize = np.random.default_rng(seed), ot.Grid(-1, 1, cells), seed % 3 == 2
    values = rng.random(4) if normalize else 3 * rng.normal(size=4)
    kernel = ot.PiecewiseConstantKernel(
        np.linspace(0, rng.uniform(0.4, 2.5), 5), values, signed=not normalize
    )
    if seed % 2:
        kernel = ot.NeuralPairKernel(nn.Linear(2, 1), signed=not normalize)
    size = 10 ** rng.uniform(-3, -0.5)
    diffusion = [0, nn.Parameter(torch.tensor(size).double()), Parabola(size), size][seed // 2 % 4]
    solver = ot.AggregationSolver(
        kernel, grid, diffusion, normalize, terms=[ot.Resets(0.1)][: seed % 5 == 0], **options
    )
    return solver, grid.normalize(rng.random((2, cells)) ** 8 + 1e-3)


@pytest.mark.parametrize(("seed", "cells"), list(enumerate([3, 4, 9, 16, 17, 31, 32, 33, 40, 65, 20, 21])))
def test_the_backends_agree(seed, cells):
    def everything(backend):
        solver, f0 = random_solver(seed, cells, backend=backend)
        density = solver(f0.requires_grad_(), [0.11, 0.03])
        return density, *torch.autograd.grad(density.square().sum() / cells, [f0, *solver.parameters()])

    for found, wanted in zip(everything("fused"), everything("torch"), strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("seed", range(24))
def test_mass_is_kept_and_no_density_is_negative(seed):
    solver, f0 = random_solver(seed, 40)
    density = solver(solver.grid.normalize(f0 * (f0 > f0.median())), np.linspace(0, 3, 50))
    assert density.min() > -1e-13
    assert (density.sum(-1) * solver.grid.dx - 1).abs().max() < 1e-12


@pytest.mark.parametrize("seed", [2, 3, 4, 5])
def test_every_derivative_matches_finite_differences(seed):
    solver, f0 = random_solver(seed, 6, max_step=0.02)
    names, values = zip(*solver.named_parameters())

    def run(logits, *values):
        start = logits.softmax(-1) / solver.grid.dx
        return torch.func.functional_call(solver, dict(zip(names, values)), (start, [0.03]))

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (f0[0], *values)]
    assert gradcheck(run, inputs, check_forward_ad=True, atol=1e-7)
    assert gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["GaussNewton", "Algorithm 1", "spectral", "LBFGS"])
def test_no_optimizer_projects_a_signed_kernel(name):
    grid, times, cuts = ot.Grid(-1, 1, 20), [0.3, 0.6], np.linspace(-0.8, 0.8, 7)
    truth = ot.PiecewiseConstantKernel([0, 0.6, 2], [-1, 1], signed=True)
    shares = grid.cdf(ot.AggregationSolver(truth, grid, 0.05)(bump(grid), times), cuts).detach()
    kernel = copy.deepcopy(ot.PiecewiseConstantKernel([0, 0.6, 2], [0.2, 0.2], signed=True))
    solver, data = (
        ot.AggregationSolver(kernel, grid, 0.05),
        ot.Observations.from_shares(shares, times, cuts, initial=bump(grid), grid=grid),
    )
    optimizer = {
        "GaussNewton": lambda: ot.GaussNewton(kernel.parameters()),
        "Algorithm 1": lambda: ot.AdaptiveProjectedGradient(kernel.parameters(), lr=0.05),
        "spectral": lambda: ot.AdaptiveProjectedGradient(kernel.parameters(), lr_max=0.5, spectral=True),
        "LBFGS": lambda: torch.optim.LBFGS(
            kernel.parameters(), line_search_fn="strong_wolfe", tolerance_change=0
        ),
    }[name]()

    def closure():
        if name == "GaussNewton":
            return grid.cdf(solver(bump(grid), times), cuts) - shares
        optimizer.zero_grad()
        (loss := ot.share_loss(solver, data)).backward()
        return loss

    for _ in range(8 if name in ("GaussNewton", "LBFGS") else 100):
        optimizer.step(closure)
        solver.project_()
    assert ot.relative_error(kernel, truth) < (0.1 if name == "Algorithm 1" else 1e-3)


def test_a_learned_diffusion_is_kept_nonnegative():
    solver = ot.AggregationSolver(everyone(), ot.Grid(0, 1, 5), nn.Parameter(torch.tensor(0.1)))
    solver.diffusion.data.fill_(-1)
    with pytest.raises(ValueError, match="project_"):
        solver(solver.grid.uniform(), [1])
    solver.project_()
    assert solver.diffusion.item() == 0


GRID = ot.Grid(0, 1, 10)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ot.ForwardSolver(Wave(), GRID), "Solve it with AggregationSolver"),
        (
            lambda: ot.ForwardSolver(ot.GroupKernel([[ot.NeuralKernel(signed=True)]]), GRID),
            "AggregationSolver",
        ),
        (lambda: ot.simulate_agents(Wave(), [0, 1], [1]), "signed kernel"),
        (lambda: ot.PiecewiseConstantKernel([0, 1], [math.nan], signed=True), "must be finite"),
        (lambda: ot.AggregationSolver(ot.GroupKernel([[None]]), GRID), "Solve groups with ForwardSolver"),
        (lambda: ot.AggregationSolver(Wave(), GRID, -1), "diffusion must be finite and nonnegative"),
        (lambda: ot.AggregationSolver(Wave(), GRID, lambda x: x[:3])(GRID.uniform(), [1]), "shape of x"),
        (lambda: ot.AggregationSolver(Wave(), GRID, 0, True)(GRID.uniform(), [1]), "normalize=True"),
        (
            lambda: ot.AggregationSolver(Wave(), GRID, 1e9)(GRID.uniform(), [1]),
            "max_steps= in AggregationSolver",
        ),
        (
            lambda: ot.initial_rates(ot.AggregationSolver(everyone(), GRID), GRID.uniform(), [0.5]),
            "ForwardSolver",
        ),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
