"""Batches, kernels of both opinions and aggregation, each beside plain torch, torchdiffeq and JAX in one run.

The peers need pip install ".[benchmark]". Times are medians in float64, and leave out the first call. Each peer is
written in two ways, of which the faster counts, and its result is checked against ours.
"""

import argparse
from functools import partial

import numpy as np
import torch
from benchmark import EDGES, STARTS, timed
from torch.func import functional_call, stack_module_state, vmap

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small sizes, and no peers")
QUICK = parser.parse_args().quick
if not QUICK:
    import operator_peers as peers


def table(title, ours, others):
    """`others` maps each name to the ways of computing what `ours` does."""
    clock = partial(timed, seconds=0, calls=2) if QUICK else partial(timed, seconds=2, calls=3)
    _, time, wanted = clock(ours)
    print(f"| {title} | opinion_torch | {time * 1e3:.1f} ms | | |", flush=True)
    for name, ways in others.items():
        _, best, found = min(map(clock, ways), key=lambda run: run[1])
        found, wanted = np.asarray(found), np.asarray(wanted)
        differs = np.abs(found - wanted).max() / np.abs(wanted).max()
        print(f"| | {name} | {best * 1e3:.1f} ms | {best / time:.1f}x | {differs:.0e} |", flush=True)


@torch.no_grad()
def many_kernels():
    grid = ot.Grid(-1, 1, 50)
    values = torch.from_numpy(np.random.default_rng(0).random((3 if QUICK else 2000, 11)))
    solver, f0 = ot.ForwardSolver(ot.PiecewiseConstantKernel(EDGES), grid, max_step=0.2), grid.uniform()

    def run(values):
        return functional_call(solver, {"kernel.values": values}, (f0, [4.0]))

    others = {"vmap": [lambda: vmap(run)(values)], "a loop": [lambda: torch.stack(list(map(run, values)))]}
    if not QUICK:
        rates = 2 * grid.dx * ot.PiecewiseConstantKernel(EDGES, values).weights(grid)
        others["JAX's vmap"] = peers.jax_batches(rates.numpy(), f0.numpy(), steps=20)
    table(f"{len(values)} kernels, 50 cells", lambda: run(values), others)


def ensemble():
    grid, times = ot.Grid(-1, 1, 50), [0.5, 1, 2, 4]
    solvers = [ot.ForwardSolver(ot.NeuralKernel(), grid, max_step=0.2) for _ in range(2 if QUICK else 32)]
    (parameters, buffers), f0 = stack_module_state(solvers), grid.uniform()

    def loss(density):
        return grid.cdf(density, [-1 / 3]).square().sum()

    def mapped():
        densities = vmap(lambda *state: functional_call(solvers[0], state, (f0, times)))(parameters, buffers)
        return torch.autograd.grad(loss(densities), list(parameters.values()))[0]

    def looped():
        return torch.stack(
            [torch.autograd.grad(loss(one(f0, times)), list(one.parameters()))[0] for one in solvers]
        )

    table(f"gradient of {len(solvers)} networks, by vmap", mapped, {"a loop": [looped]})


class FirmEnds(ot.PairKernel):
    def __init__(self):
        super().__init__()
        self.numbers = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))

    def forward(self, x, y):
        return self.numbers[0] * (1 - x**2) * torch.exp(-self.numbers[1] * (x - y) ** 2)


def gradient(solver, f0, times):
    """The gradient in the kernel's parameters of the summed squares of the densities, which the peers compute too."""
    parameters = list(solver.kernel.parameters())
    return lambda: torch.cat(torch.autograd.grad(solver(f0, times).square().sum(), parameters))


def beside_peers(title, make, f0, step, steps):
    solver, times = make(max_step=step), step * np.arange(steps + 1)
    others = {"plain torch": [gradient(make(max_step=step, backend="torch"), f0, times)]}
    others |= {} if QUICK else peers.gradients(solver, f0, step, steps)
    table(title, gradient(solver, f0, times), others)


def pairs():
    grid, steps = ot.Grid(-1, 1, 10 if QUICK else 100), 2 if QUICK else 100
    f0 = torch.stack([grid.uniform(-b, b) for b in (1, 0.9, 0.8, 0.7)])
    bins = ot.PiecewiseConstantKernel(EDGES, STARTS[0])
    by_distance = gradient(ot.ForwardSolver(bins, grid, max_step=0.2), f0, 0.2 * np.arange(steps + 1))
    table(f"gradient of θ(r), {grid.cells} cells", by_distance, {})
    beside_peers("θ(x, y)", partial(ot.ForwardSolver, FirmEnds(), grid), f0, 0.2, steps)
    groups = ot.GroupKernel([[bins, FirmEnds()], [FirmEnds(), bins]], [0.7, 0.3])
    beside_peers("two groups", partial(ot.ForwardSolver, groups, grid), f0.reshape(2, 2, -1), 0.2, steps)

    def backfire(x, y):
        return 0.3 * torch.tanh(4 * (0.6 - (x - y).abs()))

    beside_peers("repulsion", partial(ot.ForwardSolver, bins, grid, compromise=backfire), f0, 0.2, steps)


def aggregation():
    grid = ot.Grid(-10, 10, 20 if QUICK else 300)
    kernel = ot.PiecewiseConstantKernel([0, 3, 4, 10], [-1, 2, 0.1], signed=True)
    f0 = grid.normalize(torch.exp(-(grid.centers**2) / 8))[None]
    make = partial(ot.AggregationSolver, kernel, grid, 0.1)
    beside_peers(f"aggregation, {grid.cells} cells", make, f0, 0.005, 2 if QUICK else 200)


print("| case | program | time | over ours | differs by |\n" + "| --- " * 5 + "|")
torch.manual_seed(0)
for benchmark in (many_kernels, ensemble, pairs, aggregation):
    benchmark()
