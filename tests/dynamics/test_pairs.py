"""Kernels of both opinions, groups and repulsion: against closed forms, agents, and the solver for θ(r)."""

import copy
import math

import numba
import numpy as np
import pytest
import torch
from scipy.signal import find_peaks
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import opinion_torch as ot
from opinion_torch.dynamics.fused import packing

GRID = ot.Grid(-1, 1, 100)


class Pair(ot.PairKernel):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, y):
        return self.function(x, y)


def bound(rate, distance):
    return ot.ConfidenceBoundKernel(distance, rate)


def repulsion(x, y):
    return 0.3 * torch.tanh(4 * (0.6 - (x - y).abs()))


PARTIES = ot.GroupKernel([[bound(1, 1), bound(0.2, 0.5)], [bound(0.6, 0.8), bound(1, 0.4)]], sizes=[0.7, 0.3])
# Each has a kernel, a compromise, the starts of its groups, a time, and then the means and the variances.
CASES = {
    "firm ends": (
        Pair(lambda x, y: (1 - x**2) * torch.exp(-((x - y) ** 2))),
        0.5,
        [(-0.4, 1)],
        3,
        [0.438],
        [0.060],
    ),
    "one-sided": (Pair(lambda x, y: torch.sigmoid(4 * (y - x))), 0.3, [(-1, 1)], 3, [0.354], [0.088]),
    "repulsion": (bound(1, 2), repulsion, [(-0.8, 0.6)], 3, [-0.077], [0.647]),
    "parties": (PARTIES, 0.5, [(-1, 0.2), (-0.2, 1)], 4, [-0.383, 0.113], [0.0083, 0.247]),
}


def solved(name, grid):
    kernel, compromise, starts, time, *_ = CASES[name]
    with torch.no_grad():
        f0 = [grid.uniform(*start) for start in starts]
        return ot.ForwardSolver(kernel, grid, compromise=compromise)(f0, [time])[:, 0]


@numba.njit
def hand_written_agents(case, count, time):
    """Each group has `count` agents, who listen at the rate 2·θ ≤ 2. Nothing here uses the package."""
    np.random.seed(0)
    low, high = [(-0.4, 1.0), (-1.0, 1.0), (-0.8, 0.6), (-1.0, 0.2)][case]
    groups, opinions = 2 if case == 3 else 1, np.random.uniform(low, high, (2, count))
    opinions[1] += 0.8
    for _ in range(int(2 * groups * count * time)):
        g, h, i = (
            np.random.randint(groups),
            int(case == 3 and np.random.random() < 0.3),
            np.random.randint(count),
        )
        x, y = opinions[g, i], opinions[h, np.random.randint(count)]
        rate, reach = [(1.0, 1.0), (0.2, 0.5), (0.6, 0.8), (1.0, 0.4)][2 * g + h]
        chances = (
            (1 - x**2) * math.exp(-((x - y) ** 2)),
            1 / (1 + math.exp(4 * (x - y))),
            1.0,
            rate * (abs(x - y) < reach),
        )
        if np.random.random() < chances[case]:
            step = (0.5, 0.3, 0.3 * math.tanh(4 * (0.6 - abs(x - y))), 0.5)[case]
            opinions[g, i] = min(1.0, max(-1.0, x + step * (y - x)))
    return opinions[:groups]


@pytest.mark.parametrize(("number", "name"), list(enumerate(CASES)))
def test_it_agrees_with_known_moments_and_with_agents(number, name):
    kernel, compromise, starts, time, means, variances = CASES[name]
    grid, cuts, rng = ot.Grid(-1, 1, 200), np.linspace(-0.9, 0.9, 19), np.random.default_rng(0)
    density = solved(name, grid)
    slack = 0.01 if name == "repulsion" else 0.001  # People on an end count as half a cell inside it.
    assert grid.mean(density).tolist() == pytest.approx(means, abs=0.002)
    assert grid.variance(density).tolist() == pytest.approx(variances, abs=slack)

    opinions = [rng.uniform(*start, 100_000) for start in starts]
    with torch.no_grad():
        ours = ot.simulate_agents(
            kernel,
            opinions if name == "parties" else opinions[0],
            [time],
            compromise=compromise,
            scale=(-1, 1),
        )
    for agents in (hand_written_agents(number, 100_000, time), ours.reshape(len(starts), -1).numpy()):
        # The means of asymmetric populations wander, which takes the shares of a narrow cluster along.
        assert np.abs((agents[..., None] <= cuts).mean(1) - grid.cdf(density, cuts).numpy()).max() < 0.015


def test_open_and_closed_minds_agree_where_neither_does_alone():
    grid = ot.Grid(0, 1, 101)

    def largest_cluster(first, second):
        kernel = ot.GroupKernel([[bound(1, first)] * 2, [bound(1, second)] * 2])
        masses = ot.ForwardSolver(kernel, grid)([grid.uniform()] * 2, [400]).mean(0)[0].detach() * grid.dx
        return max(masses[max(0, peak - 4) : peak + 5].sum().item() for peak in find_peaks(masses)[0])

    found = [largest_cluster(*bounds) for bounds in ((0.11, 0.11), (0.22, 0.22), (0.11, 0.22))]
    assert found == pytest.approx([0.25, 0.50, 0.97], abs=0.015)


@pytest.mark.parametrize("compromise", [0.5, 0.3, 1.0])
def test_it_is_the_solver_for_distances_where_that_applies(compromise):
    class Bell(ot.Kernel):
        def forward(self, r):
            return torch.exp(-4 * r**2)

    f0, options = GRID.uniform(-0.9, 0.6), {"max_step": 0.1, "terms": [ot.Anchor(0.05, 0.2), ot.Resets(0.1)]}
    wanted = ot.ForwardSolver(Bell(), GRID, compromise=compromise, **options)(f0, [2])
    for kernel, function, start, error in (
        (Pair(lambda x, y: torch.exp(-4 * (x - y) ** 2)), compromise, f0, 1e-7),
        (Bell(), lambda x, y: compromise, f0, 1e-11),
        (ot.GroupKernel([[Bell()] * 3] * 3, [0.2, 0.5, 0.3]), compromise, [f0] * 3, 1e-11),
    ):
        found = ot.ForwardSolver(kernel, GRID, compromise=function, **options)(start, [2])
        assert (found - wanted).abs().max() < error


def test_followers_close_their_gap_to_leaders_at_the_rate_of_the_closed_form():
    kernel = ot.GroupKernel([[None, bound(0.8, 2)], [None, None]], sizes=[0.75, 0.25])
    f0 = [[GRID.uniform(-1, 0), GRID.uniform(0.2, 1)], [GRID.uniform(0, 1), GRID.uniform(-1, 0)]]
    density = ot.ForwardSolver(kernel, GRID)(f0, [0, 3])
    assert density.shape == (2, 2, 2, 100)
    gaps = GRID.mean(density).diff(dim=1)[:, 0]
    assert (gaps[:, 1] / gaps[:, 0]).tolist() == pytest.approx(
        [math.exp(-2 * 0.25 * 0.8 * 0.5 * 3)] * 2, abs=1e-6
    )


@pytest.mark.parametrize(
    "compromise",
    [
        0.3,
        lambda x, y: 0.3 + 0.2 * x * y,
        lambda x, y: 0.1 / (0.01 + (x - y) ** 2).sqrt(),
        lambda x, y: x - 0.1 * y**2,
    ],
    ids=["constant", "varying", "nearly equal moves", "either sign"],
)
def test_it_is_of_second_order_where_nobody_reaches_an_end(compromise):
    def moments(cells):
        grid = ot.Grid(-2, 2, cells)
        f0 = grid.normalize(torch.exp(-8 * (grid.centers - 0.1) ** 2))
        kernel = Pair(lambda x, y: torch.exp(-(x**2) - 2 * (y - 0.2) ** 2))
        density = ot.ForwardSolver(kernel, grid, compromise=compromise)(f0, [0.6])[0]
        return density @ torch.cos(3 * grid.centers[:, None] + torch.arange(3)) * grid.dx

    # The error's constant varies with where in a cell the moves land, so the order is fitted over many grids.
    exact, cells = moments(900), np.geomspace(30, 240, 12).astype(int).tolist()
    errors = [(moments(count) - exact).norm().item() for count in cells]
    assert -np.polyfit(np.log(cells), np.log(errors), 1)[0] > 1.7


class Step(nn.Module):
    def __init__(self, numbers):
        super().__init__()
        self.numbers = nn.Parameter(torch.as_tensor(numbers))

    def forward(self, x, y):
        return self.numbers[0] + self.numbers[1] * x + self.numbers[2] * (x - y).abs()


class Campaign(ot.Term):
    def forward(self, density, time, grid):
        return 0.2 * time * (grid.uniform() - density)


def random_solver(seed, cells, groups, **options):
    """Any mix of members, sizes, terms, and a compromise of either sign that may overshoot."""
    torch.manual_seed(seed)
    rng, grid = np.random.default_rng(seed), ot.Grid(-1, 1, cells)
    kinds = [
        lambda: ot.NeuralPairKernel(nn.Linear(2, 1)),
        lambda: bound(*rng.uniform(0.4, 1.5, 2)),
        lambda: None,
    ]
    members = [
        [kinds[(seed + g + 2 * h) % 3 if g + h else 0]() for h in range(groups)] for g in range(groups)
    ]
    kernel = ot.GroupKernel(members, nn.Parameter(torch.from_numpy(rng.dirichlet([3] * groups))))
    compromise = (
        Step(rng.normal(size=3)) if seed % 2 else nn.Parameter(torch.tensor(rng.uniform(0.1, 1)).double())
    )
    options.setdefault(
        "terms", [ot.Resets(0.3), ot.Diffusion(0.5 / cells**2), ot.Drift(1 / cells)][: seed % 4]
    )
    f0 = grid.normalize(rng.random((2, groups, cells)) ** 8)
    return ot.ForwardSolver(kernel, grid, compromise=compromise, **options), f0


@pytest.mark.parametrize(
    ("seed", "cells", "groups"),
    [(0, 3, 1), (1, 3, 2), (2, 8, 1), (3, 16, 2), (4, 11, 3), (5, 33, 1), (7, 41, 2)],
)
def test_the_backends_agree_and_keep_each_group_s_mass_and_sign(seed, cells, groups, monkeypatch):
    monkeypatch.setattr(packing, "TAPE_BYTES", packing.TAPE_BYTES * (seed % 3))

    def everything(backend):
        solver, f0 = random_solver(seed, cells, groups, backend=backend)
        times = torch.tensor([[0.5, 0.13], [0.0, 0.9]], dtype=torch.float64, requires_grad=True)
        density = solver(f0.requires_grad_(), times)
        assert density.min() >= 0
        assert (density.sum(-1) * solver.grid.dx - 1).abs().max() < 1e-13
        return density, *torch.autograd.grad(
            density.square().sum() / cells, [f0, times, *solver.parameters()]
        )

    for found, wanted in zip(everything("fused"), everything("torch"), strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("seed", [1, 2])
def test_every_derivative_matches_finite_differences(seed):
    solver, f0 = random_solver(seed, 5, 2)
    names, values = zip(*solver.named_parameters())

    def run(logits, *values):
        start = logits.softmax(-1) / solver.grid.dx
        return torch.func.functional_call(solver, dict(zip(names, values)), (start, [0.1]))

    assert "kernel.sizes" in names
    inputs = [tensor.detach().clone().requires_grad_() for tensor in (f0[0], *values)]
    assert gradcheck(run, inputs, check_forward_ad=True, atol=1e-7)
    assert gradgradcheck(run, inputs, fast_mode=True)


def test_a_term_of_one_s_own_sees_each_group_as_a_population():
    nobody, f0 = ot.GroupKernel([[None] * 2] * 2), torch.stack([GRID.uniform(-1, 0), GRID.uniform(0.5, 1)])
    density = ot.ForwardSolver(nobody, GRID, terms=[Campaign()])([f0, f0], [1], start=[0, 1])[:, :, 0]
    left = torch.tensor([math.exp(-0.1), math.exp(-0.3)], dtype=torch.float64)[:, None, None]
    torch.testing.assert_close(density, left * f0 + (1 - left) * GRID.uniform(), rtol=0, atol=1e-6)


def test_the_state_restores_a_solver_and_projection_reaches_every_part():
    (solver, f0), other = random_solver(1, 6, 2), random_solver(13, 6, 2)[0]
    other.load_state_dict(copy.deepcopy(solver).state_dict())
    assert other(f0, [1]).equal(solver(f0, [1]))
    (member,) = (part for part in solver.modules() if isinstance(part, ot.ConfidenceBoundKernel))
    member.rate.data.fill_(-1)
    solver.kernel.sizes.data = torch.tensor([-0.1, 0.9], dtype=torch.float64)
    with pytest.raises(ValueError, match="project_"):
        solver(f0, [1])
    solver.project_()
    assert (member.rate.item(), solver.kernel.sizes.tolist()) == (0, [0, 1])


def test_the_error_is_over_all_pairs_on_the_solver_s_axis():
    rising, one = Pair(lambda x, y: 1 + x), bound(1, 9)
    assert ot.relative_error(rising, one) == pytest.approx(3**-0.5, rel=1e-3)
    ot.ForwardSolver(rising, ot.Grid(0, 2))
    assert ot.relative_error(rising, one) == pytest.approx(2 * 3**-0.5, rel=1e-3)
    assert ot.relative_error(rising, one, grid=ot.Grid(0, 3)) == pytest.approx(3**0.5, rel=1e-3)
    assert (
        ot.relative_error(ot.GroupKernel([[one, None], [one, one]]), ot.GroupKernel([[one] * 2] * 2)) == 0.5
    )


def test_groups_of_agents_may_differ_in_number():
    with torch.no_grad():
        first, second = ot.simulate_agents(
            ot.GroupKernel([[None, bound(1, 9)], [None, None]]), [[0, 0, 0], [1, 1]], [99]
        )
    assert (first.tolist(), second.tolist()) == ([pytest.approx([1, 1, 1], abs=1e-6)], [[1, 1]])


F0, ONE = GRID.uniform(), Pair(lambda x, y: 1 + 0 * x)
POLL = ot.Observations.from_shares([[0.2, 0.5], [0.1, 0.5]], [0, 1], [-0.5, 0], grid=GRID)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ot.GroupKernel([[ONE, ONE]]), "square table"),
        (lambda: ot.GroupKernel([ONE, ONE]), "square table"),
        (lambda: ot.GroupKernel([[ONE] * 2] * 2, [0.5, 0.6]), "2 shares that sum to 1"),
        (lambda: ot.GroupKernel([[ONE] * 2] * 2, [1.5, -0.5]), "sizes must be finite and nonnegative"),
        (lambda: ot.ForwardSolver(PARTIES, GRID)(F0, [1]), r"\(groups, cells\).*2 groups"),
        (lambda: ot.ForwardSolver(PARTIES, GRID)([0.7 * F0, 0.3 * F0], [1]), "must integrate to 1"),
        (lambda: ot.ForwardSolver(Pair(lambda x, y: x), GRID)(F0, [1]), "must be finite and nonnegative"),
        (lambda: ot.ForwardSolver(Pair(lambda x, y: x[0] ** 2), GRID)(F0, [1]), "same shape as x"),
        (lambda: ot.ForwardSolver(ONE, GRID, compromise=lambda x, y: x / 0)(F0, [1]), "must be finite"),
        (lambda: ot.ForwardSolver(ONE, GRID, compromise=lambda x, y: x[0])(F0, [1]), "shape of x"),
        (lambda: ot.ForwardSolver(ONE, GRID, compromise=-0.1), "For repulsion"),
        (lambda: ot.ForwardSolver(ONE, ot.Grid(0, 1, 50_000)), "raise the limit with max_work"),
        (lambda: ot.simulate_agents(ONE, [-1, 1], [1], compromise=repulsion), "Give scale="),
        (lambda: ot.simulate_agents(PARTIES, [0, 1, 2], [1]), "for each of the 2 groups"),
        (lambda: ot.fit(POLL, ONE), "training loop"),
        (lambda: ot.fit(POLL, PARTIES), "training loop"),
        (lambda: ot.fit(POLL, compromise=repulsion), "training loop"),
        (lambda: ot.frechet_derivative(ot.ForwardSolver(ONE, GRID), F0, 0, 1), "training loop"),
        (
            lambda: ot.initial_rates(ot.ForwardSolver(bound(1, 1), GRID, compromise=repulsion), F0, [0]),
            "training loop",
        ),
        (lambda: ot.design_survey([ONE], F0, [1], [0], grid=GRID, size=10), "training loop"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
