"""The fused backend against plain torch, and derivatives of every kind through both."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import functional, gradcheck, gradgradcheck

import opinion_torch as ot
from opinion_torch.dynamics import checkpointing, reference
from opinion_torch.dynamics.fused import packing
from opinion_torch.dynamics.linearize import linearize


def everything(backend, cells, seed, compromise=None):
    """Values, gradients in every input, and the Jacobian, for a random problem."""
    rng, grid = np.random.default_rng(seed), ot.Grid(0, 1, cells)
    edges = np.linspace(0, rng.uniform(0.3, 1.2), 5)
    kernel = ot.PiecewiseConstantKernel(edges, 2 * rng.random(4) * [1, seed % 3, 1, seed % 2])
    terms = [ot.Resets(0.3), ot.Diffusion(0.5 / cells**2), ot.Drift(rng.normal() / cells)][: seed % 4]
    compromise = (
        0.5 if compromise is None else torch.nn.Parameter(torch.tensor(compromise, dtype=torch.float64))
    )
    solver = ot.ForwardSolver(kernel, grid, compromise=compromise, terms=terms, backend=backend)
    f0, times = grid.normalize(rng.random((3, cells))).requires_grad_(), rng.random((3, 4)).round(1) * 1.5
    times = torch.from_numpy(times).requires_grad_()
    f = solver(f0, times)
    gradients = torch.autograd.grad(
        f, [f0, times, *solver.parameters()], torch.from_numpy(rng.normal(size=f.shape)) / cells
    )
    moves = torch.from_numpy(rng.normal(size=(2, 3, cells)))
    cuts = rng.random((3, 2))
    return f, *gradients, *linearize(solver, f0.detach(), times, cuts, f0_directions=moves, in_times=True)


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert (a - b).abs().max() <= 1e-12 * max(1, b.abs().max())


@pytest.mark.parametrize(("seed", "cells"), list(enumerate([3, 4, 15, 16, 17, 31, 32, 33, 48, 61, 100, 113])))
def test_backends_agree(cells, seed):
    assert_same(everything("fused", cells, seed), everything("torch", cells, seed))


@pytest.mark.parametrize(
    ("seed", "cells", "compromise"),
    [(0, 3, 0.3), (1, 16, 1.0), (2, 17, 0.001), (3, 32, 0.5), (5, 33, 0.97), (7, 48, 0.25), (9, 79, 0.618)],
)
def test_backends_agree_at_any_compromise(seed, cells, compromise):
    assert_same(everything("fused", cells, seed, compromise), everything("torch", cells, seed, compromise))


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(("seed", "compromise"), [(1, 0.3), (2, None), (3, None)])
def test_replaying_a_long_run_changes_nothing(backend, seed, compromise, monkeypatch):
    expected = everything("fused", 20, seed, compromise)
    monkeypatch.setattr(packing, "TAPE_BYTES", 0)
    monkeypatch.setattr(checkpointing, "GRAPH_BYTES", 150_000 if compromise else 40_000)
    assert_same(everything(backend, 20, seed, compromise), expected)


def test_plain_torch_keeps_a_few_densities_for_each_step_and_no_pairs():
    grid, sizes = ot.Grid(0, 1, 200), {}

    def note(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        density = ot.ForwardSolver(ot.PowerLawKernel(), grid, backend="torch", max_step=0.1)(
            grid.uniform(), [2]
        )
    assert density.requires_grad
    assert sum(sizes.values()) < 8 * (20 * 32 * 200 + 2 * 200**2)  # the matrix of rates is kept once


def test_plain_torch_has_a_gradient_after_autocast():
    grid = ot.Grid(0, 1, 20)
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1]), grid, backend="torch").float()
    (wanted,) = torch.autograd.grad(grid.variance(solver(grid.uniform(), [1])), solver.kernel.values)
    with torch.autocast("cpu"):
        density = solver(grid.uniform(), [1])
    (found,) = torch.autograd.grad(grid.variance(density), solver.kernel.values)
    assert found.item() == pytest.approx(wanted.item(), rel=0.05)


@pytest.mark.xfail(
    torch.__version__ < "2.13", raises=RuntimeError, reason="torch 2.4 has no saved tensor hooks under vmap"
)
def test_a_checkpointed_run_can_be_differentiated_under_vmap(monkeypatch):
    monkeypatch.setattr(checkpointing, "GRAPH_BYTES", 1)
    grid, seeds = ot.Grid(0, 1, 8), torch.eye(8, dtype=torch.float64)
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 0.5, 1]), grid, backend="torch")
    density = solver(grid.uniform(), [0.5])[0]

    def vjp(seed):
        return torch.autograd.grad(density, solver.kernel.values, seed, retain_graph=True)[0]

    assert torch.allclose(torch.vmap(vjp)(seeds), torch.stack(list(map(vjp, seeds))), rtol=1e-12)


def test_side_steps_are_taken_in_batches_that_their_pairs_fit_into(monkeypatch):
    grid, batches, rk4 = ot.Grid(0, 1, 50), [], reference.rk4
    monkeypatch.setattr(checkpointing, "GRAPH_BYTES", 10 * 6 * 50 * 50 * 8)
    monkeypatch.setattr(reference, "rk4", lambda rhs, f, *rest: batches.append(len(f)) or rk4(rhs, f, *rest))
    ot.ForwardSolver(ot.PowerLawKernel(), grid, backend="torch")(grid.uniform(), np.linspace(0.01, 0.1, 25))
    assert batches == [10, 10, 5]


def function_of(backend):
    """A function of θ and f0, both of which reach the solver as non-leaf tensors."""
    grid = ot.Grid(0, 1, 7)
    solver = ot.ForwardSolver(
        ot.PiecewiseConstantKernel([0, 0.4, 1]), grid, terms=[ot.Resets(0.2)], backend=backend
    )
    solver.requires_grad_(False)

    def run(theta, logits):
        f0 = logits.softmax(-1) / grid.dx
        return torch.func.functional_call(solver, {"kernel.values": theta.exp()}, (f0, [0.2, 0.3]))

    generator = torch.Generator().manual_seed(0)
    return run, tuple(0.3 * torch.randn(n, dtype=torch.float64, generator=generator) for n in (2, 7))


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_gradcheck_and_gradgradcheck(backend):
    run, inputs = function_of(backend)
    inputs = tuple(tensor.requires_grad_() for tensor in inputs)
    assert gradcheck(run, inputs, check_forward_ad=True, check_batched_grad=True, atol=1e-8)
    assert gradgradcheck(run, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_gradcheck_in_kernel_compromise_f0_and_times(backend):
    grid = ot.Grid(0, 1, 6)
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 0.4, 1]), grid, backend=backend)

    def run(theta, compromise, logits, times):
        solver.compromise = compromise
        f0 = logits.softmax(-1) / grid.dx
        return torch.func.functional_call(solver, {"kernel.values": theta}, (f0, times))

    values = ([0.9, 0.4], 0.3, [0.1, -0.5, 0.7, 0.0, 0.4, -1.0], [0.27, 0.1])
    inputs = tuple(torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values)
    assert gradcheck(run, inputs, check_forward_ad=True, check_batched_grad=True, atol=1e-8)
    assert gradgradcheck(run, inputs, check_fwd_over_rev=True, fast_mode=True)
    expected = functional.jacobian(run, inputs)
    assert_same(torch.func.jacfwd(run, (0, 1, 2, 3))(*inputs), expected)
    assert_same(torch.func.jacrev(run, (0, 1, 2, 3))(*inputs), expected)


def scalar(run):
    return lambda *inputs: run(*inputs).square().sum()


@pytest.mark.parametrize(
    "transform",
    [
        lambda run, x: torch.func.jacfwd(run, (0, 1))(*x),
        lambda run, x: torch.func.jacrev(run, (0, 1))(*x),
        lambda run, x: [torch.func.hessian(scalar(run))(*x)],
        lambda run, x: functional.hessian(scalar(run), x)[0],
        lambda run, x: functional.jacobian(run, x, vectorize=True),
        lambda run, x: functional.jacobian(run, x, vectorize=True, strategy="forward-mode"),
        lambda run, x: functional.jvp(run, x, x),
    ],
)
def test_other_derivatives_through_auto_are_right(transform):
    expected = transform(*function_of("torch"))
    assert all(part.abs().max() > 1e-4 for part in expected)
    assert_same(transform(*function_of("auto")), expected)


def test_vmap_through_auto_equals_a_loop():
    run, inputs = function_of("auto")
    batch = [torch.stack([tensor, -tensor, 0.5 * tensor]) for tensor in inputs]
    assert_same(torch.func.vmap(run)(*batch), [run(*each) for each in zip(*batch)])


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_zero_kernel_has_the_gradient_of_a_small_one(backend):
    grid, gradients = ot.Grid(0, 1, 20), []
    for value in (0, 1e-9):
        kernel = ot.PiecewiseConstantKernel([0, 0.5, 1], [value, value])
        grid.variance(ot.ForwardSolver(kernel, grid, backend=backend)(grid.uniform(), [1])).backward()
        gradients.append(kernel.values.grad)
    assert (gradients[0] < -0.01).all()
    assert torch.allclose(*gradients)


def test_long_runs_leave_no_denormals():
    grid = ot.Grid(0, 1, 20)
    f = ot.ForwardSolver(ot.ConfidenceBoundKernel(2), grid)(grid.uniform(), range(300, 400)).detach()
    assert (f == 0).any()
    assert f[f != 0].abs().min() > torch.finfo(torch.float64).tiny


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_honours_and_keeps_the_thread_count(threads, paper, monkeypatch):
    from opinion_torch.dynamics.fused import runner

    calls, compiled, before = [], runner._compiled, torch.get_num_threads()
    monkeypatch.setattr(
        runner, "_compiled", lambda sweep: lambda *a: (calls.append(a[:2]), compiled(sweep)(*a))
    )
    monkeypatch.setattr(runner, "WORK_PER_THREAD", 1)
    torch.set_num_threads(threads)
    try:
        shares = paper.data().shares
        assert (len(calls), torch.get_num_threads()) == (threads, threads)
    finally:
        torch.set_num_threads(before)
    assert torch.allclose(shares, paper.data().shares, rtol=0, atol=1e-14)


def test_can_be_called_from_several_threads(paper):
    data = paper.data()

    def gradient(value):
        kernel = ot.PiecewiseConstantKernel(paper.edges, [value] * 11)
        return torch.autograd.grad(ot.share_loss(ot.ForwardSolver(kernel, paper.grid), data), kernel.values)[
            0
        ]

    values = np.linspace(0.1, 1, 12)
    with ThreadPoolExecutor(4) as pool:
        assert_same(list(pool.map(gradient, values)), [gradient(value) for value in values])


def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    shutil.copytree(
        Path(ot.__file__).parent, tmp_path / "opinion_torch", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "opinion_torch/dynamics/fused/__pycache__").touch()  # unlike permissions, this stops root too
    (tmp_path / "blocked").touch()
    (tmp_path / "opinion_torch/dynamics/fused/tiny.py").write_text("def sweep():\n    return 7\n")
    # The blocks are laid out as for AVX-512, which any CPU can run in narrower registers.
    solve = """
import numba
numba.config.CPU_FEATURES = "+avx512f"
from opinion_torch.dynamics.fused import lanes
numba.config.CPU_FEATURES = None
assert lanes.WIDTH == 32
import opinion_torch as ot
grid = ot.Grid(0, 1, 70)
print(grid.variance(ot.ForwardSolver(ot.PowerLawKernel(), grid)(grid.uniform(), [1])).item())
"""
    # Where code is kept does not depend on the function, so a tiny one spares a second long compilation.
    without_a_home = """
import os, sys
from opinion_torch.dynamics.fused import runner, tiny
print("Now nothing is writable.", file=sys.stderr)
os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = os.path.abspath("blocked")
assert runner._compiled(tiny.sweep)() == 7
"""
    grid = ot.Grid(0, 1, 70)
    wanted = grid.variance(ot.ForwardSolver(ot.PowerLawKernel(), grid, backend="torch")(grid.uniform(), [1]))

    def run(code):
        home = str(tmp_path / "home")
        env = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert float(done.stdout) == pytest.approx(wanted.item(), rel=1e-12)
        return done.stderr

    assert run(solve).count("compiling") == 1
    cached, blocked = run(solve + without_a_home).split("Now nothing is writable.")
    assert "compiling" not in cached and "NUMBA_CACHE_DIR" not in cached
    assert "compiling" in blocked and "NUMBA_CACHE_DIR" in blocked


@pytest.mark.parametrize("openmp", [True, False])
def test_shared_out_calls_run_once_each_and_pass_errors_on(openmp, monkeypatch):
    from opinion_torch.dynamics.fused import threads

    if not openmp:
        monkeypatch.setattr(threads, "_PARALLEL", None)
    done = []
    threads.share_out([lambda k=k: done.append(k) for k in range(3)])
    assert sorted(done) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        threads.share_out([lambda: None, lambda: 1 / 0])
