"""A batch of kernels, and `vmap` over the solver, against a loop over the kernels."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, stack_module_state, vmap

import opinion_torch as ot
from opinion_torch.dynamics import checkpointing, reference
from opinion_torch.dynamics.fused import packing

GRID, TIMES, ROWS = ot.Grid(-1, 1, 13), [0.25, 0.4], 3
F0 = GRID.normalize(np.random.default_rng(0).random((ROWS, 13)))


class Bell(ot.Kernel):
    def __init__(self, width):
        super().__init__()
        self.width = width

    def forward(self, r):
        return torch.exp(-((r / self.width[..., None]) ** 2))


class Lopsided(ot.PairKernel):
    def __init__(self, tilt):
        super().__init__()
        self.tilt = tilt

    def forward(self, x, y):
        return torch.sigmoid(self.tilt[..., None, None] * (y - x))


def bins(numbers, **options):
    return ot.PiecewiseConstantKernel([0, 0.5, 1.2], numbers, **options)


class Fading(ot.PiecewiseConstantKernel):
    def forward(self, r):
        return super().forward(r) * torch.exp(-r)


# Each takes two numbers from 0.2 to 0.9 for each row.
SOLVERS = {
    "bins": lambda p, **o: ot.ForwardSolver(bins(p), GRID, **o),
    "changed bins": lambda p, **o: ot.ForwardSolver(Fading([0, 0.5, 1.2], p), GRID, **o),
    "bound": lambda p, **o: ot.ForwardSolver(ot.ConfidenceBoundKernel(*p.unbind(-1)), GRID, **o),
    "power": lambda p, **o: ot.ForwardSolver(
        ot.PowerLawKernel(*p.unbind(-1)), GRID, terms=[ot.Resets(0.2)], **o
    ),
    "own, compromise": lambda p, **o: ot.ForwardSolver(Bell(p[..., 0]), GRID, compromise=p[..., 1], **o),
    "compromise alone": lambda p, **o: ot.ForwardSolver(bins([1, 2]), GRID, compromise=p[..., 1], **o),
    "pairs": lambda p, **o: ot.ForwardSolver(
        Lopsided(p[..., 0]), GRID, compromise=lambda x, y: p[..., 1, None, None] - (x - y).abs(), **o
    ),
    "aggregation": lambda p, **o: ot.AggregationSolver(bins(p - 0.5, signed=True), GRID, p[..., 1] / 20, **o),
    "aggregation of pairs": lambda p, **o: ot.AggregationSolver(Lopsided(p[..., 0]), GRID, 0.01, True, **o),
}


def numbers():
    return torch.from_numpy(np.random.default_rng(1).uniform(0.2, 0.9, (ROWS, 2))).requires_grad_()


def with_gradients(density, *inputs):
    seeds = torch.from_numpy(np.random.default_rng(2).normal(size=density.shape))
    return density, *torch.autograd.grad(density, inputs, seeds)


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert b.abs().max() > 1e-4
        torch.testing.assert_close(a, b, rtol=0, atol=1e-11)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_batch_equals_the_loop_in_values_and_gradients(name, shared, backend):
    p, f0 = numbers(), (F0[0] if shared else F0).clone().requires_grad_()
    batch = SOLVERS[name](p, backend=backend, max_step=0.02 if "aggregation" in name else 0.1)
    rows = [SOLVERS[name](p[b], max_step=batch.max_step)(f0 if shared else f0[b], TIMES) for b in range(ROWS)]
    assert_same(with_gradients(batch(f0, TIMES), p, f0), with_gradients(torch.stack(rows), p, f0))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_batch_has_forward_mode_derivatives(name):
    def tangent(backend):
        with torch.autograd.forward_ad.dual_level(), torch.no_grad():
            p = torch.autograd.forward_ad.make_dual(numbers().detach(), numbers().detach().flip(0))
            return torch.autograd.forward_ad.unpack_dual(SOLVERS[name](p, backend=backend)(F0, [0.1]))

    assert_same(tangent("fused"), tangent("torch"))


def test_a_fast_row_moves_its_neighbours_by_no_more_than_the_error_of_the_step():
    alone = ot.ForwardSolver(bins([1, 0.5]), GRID)(F0[0], [2])
    exact = ot.ForwardSolver(bins([1, 0.5]), GRID, max_step=1e-3)(F0[0], [2])
    beside = ot.ForwardSolver(bins([[1, 0.5], [50, 50]]), GRID)(F0[0], [2])
    assert beside.min() >= 0
    assert 0 < (beside[0] - alone).abs().max() <= 1.01 * (alone - exact).abs().max() < 1e-3


def test_networks_take_a_batch_of_rates_or_give_one():
    class Two(nn.Module):
        def forward(self, r):
            return torch.stack([r, -r])

    scaled, r = ot.NeuralKernel(nn.Identity(), scale=[1, 2], rate=[3, 4]), torch.tensor([0.5, 1.0]).double()
    softplus = nn.functional.softplus
    assert_same(scaled(r), [3 * softplus(r), 4 * softplus(r / 2)])
    assert_same(ot.NeuralKernel(Two())(r), [softplus(r), softplus(-r)])


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.setattr(reference, "solve", None)


def test_an_ensemble_of_networks_runs_compiled_under_vmap_both_ways(compiled_only):
    torch.manual_seed(0)
    solvers = [
        ot.ForwardSolver(ot.NeuralKernel(), GRID, terms=[ot.Drift(0.1 * k)], max_step=0.05) for k in range(3)
    ]
    (parameters, buffers), times = stack_module_state(solvers), [[0.25, 0.4], [0.1, 0.0], [0.3, 0.33]]

    def loss(own, fixed):
        return GRID.variance(functional_call(solvers[0], (own, fixed), (F0, times))).square().sum()

    looped = [GRID.variance(solver(F0, times)).square().sum() for solver in solvers]
    torch.autograd.backward(looped)
    wanted = [torch.stack([solver.get_parameter(name).grad for solver in solvers]) for name in parameters]
    losses = vmap(loss)(parameters, buffers)
    losses.sum().backward()
    assert_same([losses, *(value.grad for value in parameters.values())], [torch.stack(looped), *wanted])
    assert_same(vmap(grad(loss))(parameters, buffers).values(), wanted)


def test_vmap_may_be_nested_and_may_run_over_a_batch(compiled_only):
    solver = ot.ForwardSolver(bins([1, 1]), GRID, max_step=0.1)
    values = torch.from_numpy(np.random.default_rng(0).random((2, 4, ROWS, 2)))

    def run(values):
        return functional_call(solver, {"kernel.values": values}, (F0, TIMES))

    assert_same(vmap(vmap(run), in_dims=1, out_dims=1)(values).flatten(0, 1), map(run, values.flatten(0, 1)))


def test_a_gradient_from_torch_func_has_a_gradient_of_its_own():
    def penalty(backend):
        solver, values = ot.ForwardSolver(bins([1, 1]), GRID, backend=backend), numbers()

        def variance(v):
            return GRID.variance(functional_call(solver, {"kernel.values": v}, (F0[0], [0.3]))).sum()

        return torch.autograd.grad(vmap(grad(variance))(values).square().sum(), values)

    assert_same(penalty("fused"), penalty("torch"))


def test_plain_torch_takes_many_rows_a_few_at_a_time(monkeypatch):
    solver, times = ot.ForwardSolver(bins(numbers().detach()), GRID, backend="torch"), [[0.1], [0.5], [0.3]]
    wanted, rows, solve = solver(F0, times), [], reference.solve
    monkeypatch.setattr(checkpointing, "GRAPH_BYTES", 15_000)
    monkeypatch.setattr(reference, "solve", lambda *run: rows.append(len(run[1])) or solve(*run))
    with torch.no_grad():
        assert_same(solver(F0, times), wanted)
    assert rows == [2, 1]


def test_many_populations_that_share_a_kernel_add_up_their_gradients(monkeypatch):
    solver = ot.ForwardSolver(bins([1, 2]), GRID, compromise=nn.Parameter(torch.tensor(0.3).double()))
    wanted = with_gradients(solver(F0, TIMES), *solver.parameters())
    monkeypatch.setattr(packing, "BLOCKS", 2)
    assert_same(with_gradients(solver(F0, TIMES), *solver.parameters()), wanted)


def test_one_number_is_no_batch_but_one_row_of_values_is():
    assert ot.ForwardSolver(ot.ConfidenceBoundKernel([0.5]), GRID)(F0[0], TIMES).shape == (2, 13)
    assert ot.ForwardSolver(bins([[1, 1]]), GRID)(F0[0], TIMES).shape == (1, 2, 13)


class Moved(ot.ConfidenceBoundKernel):
    def forward(self, r):
        return 2 * super().forward(r)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s(F0[:2], TIMES), "f0 has 2 rows and solver has 3 rows"),
        (
            lambda s: ot.ForwardSolver(s.kernel, GRID, compromise=[0.1, 0.2])(F0[0], TIMES),
            "compromise has 2 rows",
        ),
        (lambda s: ot.ConfidenceBoundKernel([1, 2], [1, 2, 3]), "bound has 2 rows and rate has 3"),
        (lambda s: Moved([0.5, 0.7]).weights(GRID), "jump of its own in each row"),
        (
            lambda s: ot.ForwardSolver(s.kernel, GRID, max_work=1000)(F0[0], TIMES),
            "raise the limit with max_work",
        ),
        (lambda s: ot.solve_adjoint(s, F0[0], 0, 1), "one kernel, not a batch of 3"),
        (lambda s: ot.initial_rates(s, F0, [0]), "one kernel, not a batch of 3"),
        (lambda s: ot.relative_error(s.kernel, bins([1, 1])), "one kernel, not a batch of 3"),
        (lambda s: ot.simulate_agents(s.kernel, [0, 1], [1]), "one kernel, not a batch of 3"),
        (lambda s: ot.plot_kernel(s.kernel), "one kernel, not a batch of 3"),
        (
            lambda s: ot.fit(ot.simulate_survey(s, F0, [0, 1], [-0.5, 0, 0.5], size=9), s.kernel),
            "not a batch of 3",
        ),
    ],
)
def test_what_cannot_take_a_batch_says_so(call, words):
    with pytest.raises(ValueError, match=words):
        call(ot.ForwardSolver(bins(numbers().detach()), GRID))


def test_lorenz_s_steady_states_with_resets():
    """The variances are from Jan Lorenz's densities, in the repository janlorenz/habil."""
    grid, kernel = ot.Grid(0, 1, 101), ot.ConfidenceBoundKernel([0.2, 0.25, 0.3], 0.45)
    density = ot.ForwardSolver(kernel, grid, terms=[ot.Resets(0.1)])(grid.uniform(), [1000])
    assert grid.variance(density)[:, 0].tolist() == pytest.approx([0.072856, 0.067574, 0.048189], abs=1e-6)
