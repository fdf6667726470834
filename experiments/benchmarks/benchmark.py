"""How long whole commands take; speed against torchdiffeq, JAX and SciPy; and how the cost grows.

The peers need pip install ".[benchmark]". The case for them is the paper's |F| = 4 in float64, with 100 RK4 steps.
Its times are medians, and leave out the first call.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from benchmark_commands import commands
from scipy.optimize import least_squares

import opinion_torch as ot

EDGES, TRUTH = [0.19 * k for k in range(12)], np.array([1.0, 1.0] + [0.0] * 9)
STARTS = np.random.default_rng(0).random((3, 11))


def timed(call, seconds=2.0, calls=4):
    """The first call's time, the median of the later ones, and the result."""
    spans = []
    while len(spans) < calls or sum(spans[1:]) < seconds:
        began = time.perf_counter()
        result = call()
        spans.append(time.perf_counter() - began)
    return spans[0], np.median(spans[1:]), result


@torch.no_grad()
def observations(cells=100, populations=4, steps=100, thresholds=1):
    grid = ot.Grid(-1, 1, cells)
    times = 0.2 * np.arange(steps + 1)
    cuts = np.linspace(-1 / 3, 0.9, thresholds)
    f0 = [grid.uniform(-b, b) for b in np.linspace(1, 0.7, populations)]
    shares = grid.cdf(
        ot.ForwardSolver(ot.PiecewiseConstantKernel(EDGES, TRUTH), grid, max_step=0.2)(f0, times), cuts
    )
    return ot.Observations.from_shares(shares, times, cuts, initial=f0, grid=grid)


def gradient(data, backend="auto", compromise=None):
    """θ is positive in every bin, so no pair of cells can be skipped. A given compromise is learnable too."""
    kernel, grid = ot.PiecewiseConstantKernel(EDGES, STARTS[0]), data.grid
    mu = 0.5 if compromise is None else torch.nn.Parameter(torch.tensor(compromise, dtype=torch.float64))
    solver = ot.ForwardSolver(kernel, grid, compromise=mu, backend=backend, max_step=0.2)
    parameters = list(solver.parameters())

    def value_and_gradient():
        shares = grid.cdf(solver(data.initial, data.times[0]), data.thresholds[0])
        loss = 0.5 * (shares - data.shares).square().mean()
        return loss.item(), np.hstack(torch.autograd.grad(loss, parameters))

    return value_and_gradient


@torch.no_grad()
def as_arrays(data):
    grid = data.grid
    rates = 2 * torch.stack([ot.PiecewiseConstantKernel(EDGES, row).weights(grid) for row in np.eye(11)])
    rates[:, :2] = 0  # neighbouring cells move no mass
    below = grid.cdf(np.eye(grid.cells) / grid.dx, data.thresholds[0])[:, 0]
    return [part.numpy() for part in (rates, data.initial * grid.dx, below, data.shares[..., 0].T)]


def peak_flops():
    """The best that large matrix products reach on this CPU."""
    matrix = np.ones((3000, 3000))
    return 2 * 3000**3 / min(timed(lambda m=m: m @ m, 1)[1] for m in (matrix, torch.from_numpy(matrix)))


def gradients(peers):
    peak = peak_flops()
    print("| cells | program | time | over ours | first call | gradient differs by |\n" + "| --- " * 6 + "|")
    for cells in (100, 400):
        data = observations(cells)
        _, ours, (_, expected) = timed(gradient(data), 5)
        # Each pair takes 7 flops forward, 8 in the adjoint and 5 for the rate's derivative, at 400 stages.
        share = 20 * cells**2 / 2 * 400 * 4 / ours / peak
        print(
            f"| {cells} | fused | {ours * 1e3:.1f} ms | {share:.0%} of BLAS's {peak / 1e9:.0f} Gflop/s | | |"
        )
        calls = {"plain torch": gradient(data, "torch")}
        for name, (make, forms) in peers.GRADIENTS.items():
            for form in forms:
                calls[f"{name}, {form}"] = lambda call=make(as_arrays(data), form): call(STARTS[0])  # noqa: B008
        compare(cells, calls, ours, expected)


def partway_gradients(peers, compromise=0.3):
    print(f"\n| cells | program at μ = {compromise} | time | over ours | first call | gradient differs by |")
    print("| --- " * 6 + "|")
    for cells in (100, 400):
        data = observations(cells)
        _, ours, (_, expected) = timed(gradient(data, compromise=compromise), 5)
        print(f"| {cells} | fused | {ours * 1e3:.1f} ms | | | |")
        calls = {"plain torch": gradient(data, "torch", compromise)}
        for form in peers.PARTWAY_FORMS:
            call = peers.torchdiffeq_partway_gradient(as_arrays(data), form, compromise)
            calls[f"torchdiffeq, {form}"] = lambda call=call: call(STARTS[0])
        compare(cells, calls, ours, expected)


def outside_sweeps(call, seconds):
    """The median time of a call, and of its part outside the compiled sweeps. Waking threads counts as outside."""
    from opinion_torch.dynamics.fused import runner

    compiled, moments, spans = runner._compiled, {}, []

    def clocked(sweep):
        def run(*arguments):
            began = time.perf_counter()
            compiled(sweep)(*arguments)
            moments.setdefault(sweep, []).extend((began, time.perf_counter()))

        return run

    call()
    with mock.patch.object(runner, "_compiled", clocked):
        end = time.perf_counter() + seconds
        while not spans or time.perf_counter() < end:
            moments.clear()
            began = time.perf_counter()
            call()
            whole = time.perf_counter() - began
            # A sweep lasts from the start of its first thread to the end of its last.
            spans.append((whole, whole - sum(max(each) - min(each) for each in moments.values())))
    return np.median(spans, 0)


def overhead(peers):
    """Each peer is given at the faster of its formulations."""
    print(f"\nThreads of torch: {torch.get_num_threads()}.\n")
    names = "".join(f" {name} | over ours |" for name in peers.GRADIENTS)
    print(
        f"| cells | fused | outside the sweeps |{names}\n" + "| --- " * (3 + 2 * len(peers.GRADIENTS)) + "|"
    )
    for cells in (40, 100, 400):
        data = observations(cells)
        fused = gradient(data)
        (ours, outside), (_, expected) = outside_sweeps(fused, 2), fused()
        row = f"| {cells} | {ours * 1e3:.2f} ms | {outside * 1e3:.2f} ms ({outside / ours:.0%}) |"
        for name, (make, forms) in peers.GRADIENTS.items():
            spans = []
            for form in forms:
                _, span, (_, found) = timed(partial(make(as_arrays(data), form), STARTS[0]), 0.7, calls=3)
                check_agreement(f"{name}, {form}", found, expected)
                spans.append(span)
            row += f" {min(spans) * 1e3:.0f} ms | {min(spans) / ours:.0f}x |"
        print(row, flush=True)


def check_agreement(name, found, expected):
    miss = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    if miss > (1e-4 if "torchdiffeq" in name else 1e-10):
        raise SystemExit(f"{name} disagrees on the gradient by {miss:.1e}")
    return miss


def compare(cells, calls, ours, expected):
    for name, call in calls.items():
        first, span, (_, found) = timed(call)
        miss = check_agreement(name, found, expected)
        print(
            f"| {cells} | {name} | {span * 1e3:.0f} ms | {span / ours:.0f}x | {first:.1f} s | {miss:.0e} |",
            flush=True,
        )


@torch.no_grad()
def orders(compromises):
    """From the differences between runs on 200, 400 and 800 cells, and between steps of 0.1, 0.05 and 0.025."""

    def shares(compromise, cells, step):
        grid = ot.Grid(-1, 1, cells)
        solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(0.6), grid, compromise=compromise, max_step=step)
        return grid.cdf(
            solver(grid.normalize(torch.exp(-4 * grid.centers**2)), [2]), np.linspace(-0.8, 0.8, 9)
        )

    def order(runs):
        coarse, fine = ((a - b).abs().max().item() for a, b in itertools.pairwise(runs))
        return np.log2(coarse / fine)

    print("\n| μ | order in dx | order in dt |\n| --- | --- | --- |")
    for compromise in compromises:
        in_space = order(shares(compromise, cells, 0.2) for cells in (200, 400, 800))
        in_time = order(shares(compromise, 40, step) for step in (0.1, 0.05, 0.025))
        print(f"| {compromise} | {in_space:.2f} | {in_time:.2f} |")


def fits(peers):
    data, rows = observations(), {}

    def error(values):
        return np.linalg.norm(values - TRUTH) / np.linalg.norm(TRUTH)

    def scipy_fit(model, jacobian, start, method):
        """Stopped the moment that it is within 1e-8, which only a benchmark can know."""

        def watch(theta):
            if error(theta) < 1e-8:
                raise TimeoutError(error(theta))
            return model(theta)

        try:
            return error(
                least_squares(watch, start, jacobian, (0, np.inf), method, 1e-15, 1e-15, None, max_nfev=40).x
            )
        except TimeoutError as reached:
            return reached.args[0]

    def algorithm1(start):
        kernel = ot.PiecewiseConstantKernel(EDGES, start)
        solver = ot.ForwardSolver(kernel, data.grid, backend="torch", max_step=0.2)
        optimizer = ot.AdaptiveProjectedGradient(kernel.parameters())
        for _ in range(100):  # all steps cost the same, so a tenth of them is timed
            optimizer.zero_grad()
            ot.share_loss(solver, data).backward()
            optimizer.step()
        return error(kernel.values.detach().numpy())

    def measure(name, run, starts=STARTS, factor=1):
        ends = []
        for start in starts:
            began = time.perf_counter()
            ends.append((run(start), time.perf_counter() - began))
        errors, spans = np.transpose(ends)
        rows[name] = factor * np.median(spans)
        print(
            f"| {name} | {rows[name]:.3g} s | {rows[name] / rows['ot.fit']:.0f}x | {np.median(errors):.0e} "
            f"| {np.sum(errors < 1e-8)} of {len(errors)} |",
            flush=True,
        )

    print("\n| program | time | over ours | error | starts that reach 1e-8 |\n" + "| --- " * 5 + "|")
    ot.fit(data)
    measure(
        "ot.fit",
        lambda s: error(ot.fit(data, ot.PiecewiseConstantKernel(EDGES, s)).kernel.values.detach().numpy()),
    )
    pairs = [peers.jax_model_and_jacobian(as_arrays(data), form) for form in peers.JAX_FORMS]
    model, jacobian = min(pairs, key=lambda pair: timed(lambda: [part(TRUTH) for part in pair], 1)[1])
    for method in ("trf", "dogbox"):
        measure(
            f"SciPy {method} over JAX", lambda start, method=method: scipy_fit(model, jacobian, start, method)
        )
    measure("1,000 steps of Algorithm 1 in plain torch", algorithm1, STARTS[:1], factor=10)


def scaling(usual, seconds):
    print("\n| ten times the | time grows by |\n| --- | --- |")
    base = timed(gradient(observations(**usual)), seconds)[1]
    for name, size in usual.items():
        print(
            f"| {name} | {timed(gradient(observations(**usual | {name: 10 * size})), seconds)[1] / base:.1f}x |"
        )


def following(counts):
    """One loss and gradient for this many people, in groups of 40 over three waves, each in a process of its own."""
    print("\n| people | loss and gradient | memory |\n| --- | --- | --- |")
    for count in counts:
        print(f"| {count:,} | {in_new_process(f'b.follow({count})')} |", flush=True)


def follow(count):
    import people
    from scenarios import by_rows

    data = by_rows(
        people.interacting(np.random.default_rng(0), lambda r: 0.5 + 0 * r, count // 40, 40, 3, top=100)
    )
    loss = ot.PeopleLoss(data)
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 100], [0.5]), ot.Grid(0, 100, 20))
    before = peak_megabytes()
    span = timed(lambda: loss(solver).backward(), 0)[1]
    print(f"{span:.2f} s | {peak_megabytes() - before} MB")


def peak_megabytes():
    """Of this process alone. `getrusage` would start from the peak of the one that began it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def in_new_process(code, **variables):
    start = f"import sys, time; sys.path.insert(0, {sys.path[0]!r}); import benchmark as b; b.ot.Grid; "
    return subprocess.check_output(
        [sys.executable, "-c", start + code], env=os.environ | variables, text=True
    ).strip()


def memory_and_compile_time():
    peak = "b.peak_megabytes()"
    large = "b.gradient(b.observations(cells=2000, steps=1000))()"
    print("\nA gradient at 2,000 cells and 1,000 steps peaks at", end=" ")
    print(in_new_process(f"before = {peak}; {large}; print({peak} - before)"), "MB above the import.")
    with tempfile.TemporaryDirectory() as cache:
        for when in ("compiling", "from the cache"):
            first = "t = time.time(); b.gradient(b.observations())(); print(round(time.time() - t, 1))"
            print(
                f"The first gradient of a process, {when}, takes",
                in_new_process(first, NUMBA_CACHE_DIR=cache),
                "s.",
            )


def peers():
    import benchmark_peers  # only some parts need torchdiffeq and JAX

    return benchmark_peers


def memory():
    if sys.platform == "linux":
        memory_and_compile_time()
        following([10_000, 100_000])


PARTS = {
    "commands": lambda options: commands(options.data),
    "gradients": lambda _: gradients(peers()),
    "overhead": lambda _: overhead(peers()),
    "partway": lambda _: partway_gradients(peers()),
    "orders": lambda _: orders([0.1, 0.2, 0.3, 0.5]),
    "fits": lambda _: fits(peers()),
    "growth": lambda _: scaling({"populations": 4, "steps": 100, "cells": 100, "thresholds": 4}, 2),
    "memory": lambda _: memory(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="only the growth of a tiny case, one order, and no peers"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", type=Path, help="the folder of real surveys, to time commands on them too")
    options = parser.parse_args()
    if options.quick:
        scaling({"populations": 1, "steps": 2, "cells": 10, "thresholds": 1}, 0)
        orders([0.3])
    else:
        for part in options.only:
            PARTS[part](options)
