"""The mathematics of the forward problem, on both backends."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch._subclasses.fake_tensor import FakeTensorMode

import opinion_torch as ot

GRID = ot.Grid(-1, 1, 40)
ONE = ot.PiecewiseConstantKernel([0, 3], [1]).requires_grad_(False)


@pytest.fixture(params=["torch", "fused"])
def solver(request):
    return partial(ot.ForwardSolver, backend=request.param)


@pytest.mark.parametrize("seed", range(12))
def test_mass_and_mean_are_conserved_and_densities_stay_nonnegative(solver, seed):
    rng = np.random.default_rng(seed)
    grid = ot.Grid(-1, 2, int(rng.integers(5, 60)))
    kernel = ot.PiecewiseConstantKernel(np.linspace(0, 3, 7), 8 * rng.random(6) * (rng.random(6) < 0.7))
    heights = rng.random((3, grid.cells)) ** 6 * (rng.random((3, grid.cells)) < 0.3)
    heights[:, 1] += 1e-3
    f0 = grid.normalize(heights)
    f = solver(kernel.requires_grad_(False), grid)(f0, 3 * rng.random(5))
    assert (f.sum(-1) * grid.dx - 1).abs().max() < 1e-12
    assert (grid.mean(f) - grid.mean(f0)[:, None]).abs().max() < 1e-12
    assert f.min() >= 0


def test_matches_scipy_on_the_scheme_written_pair_by_pair(solver):
    grid, rng = ot.Grid(0, 1, 13), np.random.default_rng(0)
    kernel = ot.PiecewiseConstantKernel([0, 0.2, 0.5, 1], [1, 0.3, 0.8]).requires_grad_(False)
    f0, w = grid.normalize(rng.random(13)), kernel.weights(grid).numpy()

    def slope(_, p):
        change = np.zeros(13)
        for i, j in itertools.combinations(range(13), 2):
            q = 2 * w[j - i] * p[i] * p[j]
            np.add.at(change, [i, j, (i + j) // 2, (i + j + 1) // 2], [-q, -q, q, q])
        return change

    exact = solve_ivp(slope, (0, 1.234), f0.numpy() * grid.dx, rtol=1e-11, atol=1e-13).y[:, -1] / grid.dx
    assert solver(kernel, grid, max_step=0.01)(f0, [1.234])[0].numpy() == pytest.approx(exact, abs=1e-8)


def test_variance_decays_as_exp_minus_t_with_order_two_in_dx(solver):
    def error(cells):
        grid = ot.Grid(-1, 1, cells)
        variance = grid.variance(solver(ONE, grid, max_step=0.05)(grid.uniform(), [0, 0.5, 2]))
        return (variance / variance[0] - torch.tensor([0, -0.5, -2]).double().exp()).abs().max().item()

    errors = [error(cells) for cells in (50, 100, 200)]
    assert errors[-1] < 1e-4
    assert np.diff(np.log2(errors)) == pytest.approx(-2, abs=0.05)


def test_order_four_in_time(solver):
    runs = [solver(ONE, GRID, max_step=step)(GRID.uniform(), [2.0]) for step in (0.1, 0.05, 0.025, 0.0125)]
    errors = [(coarse - fine).abs().max().item() for coarse, fine in itertools.pairwise(runs)]
    assert np.diff(np.log2(errors)) == pytest.approx(-4, abs=0.2)


def test_reference_shares_of_a_run_on_1600_cells(solver):
    grid = ot.Grid(-1, 1, 400)
    with torch.no_grad():
        f = solver(ot.ConfidenceBoundKernel(0.36), grid)(grid.uniform(), [1, 5, 10, 20])
    table = [[0.16604, 0.15136, 0.08500, 0.00080], [0.33336, 0.33704, 0.35796, 0.40460]]
    assert grid.cdf(f, [-2 / 3, -1 / 3]).T.numpy() == pytest.approx(np.array(table), abs=5e-4)


@pytest.mark.parametrize("factor", [1e-3, 1, 100])
def test_a_state_does_not_depend_on_the_other_times(solver, factor):
    grid = ot.Grid(-1, 1, 12)
    run = solver(ot.ConfidenceBoundKernel(0.6, factor).requires_grad_(False), grid)
    among_others = run(grid.uniform(), [12.0, 0.1 + 0.2, 10.0, 5.9, 0])[2]
    assert torch.allclose(run(grid.uniform(), [10.0])[0], among_others, rtol=0, atol=1e-13)


def test_each_population_may_have_its_own_times(solver):
    f0, times = [GRID.uniform(), GRID.uniform(-0.5, 1)], [[0.0, 0.33, 1.0], [2.1, 0.4, 0.4]]
    together = solver(ONE, GRID)(f0, times)
    assert torch.equal(together[0, 0], f0[0])
    for row in (0, 1):
        assert torch.allclose(together[row], solver(ONE, GRID)(f0[row], times[row]), rtol=0, atol=1e-13)


def test_float32(solver):
    kernel = ot.PiecewiseConstantKernel([0, 0.5, 1], [1, 0.2])
    exact = solver(kernel, GRID)(GRID.uniform(), [2.5]).detach()
    f = solver(kernel, GRID).to(torch.float32)(GRID.uniform(), [2.5])
    f.square().sum().backward()
    assert f.dtype == kernel.values.grad.dtype == torch.float32
    assert torch.allclose(f.double(), exact, atol=1e-5)


def all_parts():
    torch.manual_seed(0)
    kernels = [
        ot.PiecewiseConstantKernel([0, 1, 2]),
        ot.ConfidenceBoundKernel(),
        ot.PowerLawKernel(),
        ot.NeuralKernel(),
    ]
    terms = [ot.Resets(0.1, base=[1, 2, 3]), ot.Diffusion(1e-3), ot.Drift(0.01), ot.Anchor(0.1, 0.2)]
    compromises = [0.5, 0.3, torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64)), 0.5]
    return [
        ot.ForwardSolver(kernel, GRID, compromise=compromise, terms=terms, max_step=0.2)
        for kernel, compromise in zip(kernels, compromises)
    ]


@pytest.mark.parametrize("part", range(4))
def test_no_stray_cpu_tensors(part):
    """Fake tensors refuse to mix devices, as CUDA does; bare meta tensors let some mixes through."""
    solver, f0 = all_parts()[part].to("meta"), GRID.uniform().to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        with pytest.raises(RuntimeError, match="device"):
            torch.ones(3, device="meta") + torch.ones(3)
        shares = GRID.cdf(solver(f0, [0.3, 0.4]), [0.1])
    assert (shares.device.type, shares.shape) == ("meta", (2, 1))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("part", range(4))
def test_cuda_agrees_with_the_cpu(part):
    results = []
    for device in ("cpu", "cuda"):
        solver = all_parts()[part].to(device)
        f = solver(GRID.uniform(), [0.3, 2])
        results.append([f, *torch.autograd.grad(f.square().sum(), list(solver.parameters()))])
    assert all(torch.allclose(a, b.cpu(), atol=1e-10) for a, b in zip(*results))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_fit_on_cuda(small):
    result = ot.fit(small(), ot.PiecewiseConstantKernel([0, 0.7, 1.4, 2]).cuda())
    assert result.kernel.values.tolist() == pytest.approx([0.9, 0.4, 0.1])


@pytest.mark.parametrize(
    ("f0", "times", "message"),
    [
        (GRID.uniform() * 2, [1], "f0 must integrate to 1"),
        (2 * GRID.uniform() - GRID.uniform(0, 0.5), [1], "f0 must be a nonnegative density"),
        (GRID.uniform() * math.nan, [1], "f0 must be a nonnegative density"),
        (torch.ones(7), [1], "f0 must have one entry per cell"),
        (GRID.uniform().expand(2, 2, -1), [1], "f0 must have shape"),
        (GRID.uniform(), [-1], "times must be finite and not negative"),
        (GRID.uniform(), [], "times must be one list"),
        (GRID.uniform(), [[1], [2]], "times must be one list"),
    ],
)
def test_bad_input_names_the_argument(f0, times, message):
    with pytest.raises(ValueError, match=message):
        ot.ForwardSolver(ONE, GRID)(f0, times)


@pytest.mark.parametrize(
    ("rate", "cells", "options", "limit"),
    [
        (1e9, 40, {}, "max_steps"),
        (1, 40, {"max_step": 1e-9}, "max_steps"),
        (1, 10**5, {}, "max_work"),
        (1, 10**9, {}, "max_work"),
    ],
)
def test_a_run_too_large_to_finish_is_refused(solver, rate, cells, options, limit):
    grid = ot.Grid(-1, 1, cells)
    with pytest.raises(ValueError, match=f"over the limit of .*raise the limit with .*{limit}="):
        solver(ot.ConfidenceBoundKernel(1, rate), grid, **options)(grid.uniform(), [10])
