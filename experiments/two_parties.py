"""A kernel for each pair of two parties, from polls of simulated agents in twelve districts."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/two_parties"))
options = parser.parse_args()

SEEDS, DISTRICTS, AGENTS, STEPS = (1, 2, 200, 2) if options.quick else (5, 12, 50_000, 40)
grid, times, thresholds = ot.Grid(-1, 1, 80), [0, 1, 2, 4], np.linspace(-0.95, 0.95, 39)


def parties(rates, bounds):
    table = [[ot.ConfidenceBoundKernel(*pair) for pair in zip(*rows)] for rows in zip(bounds, rates)]
    return ot.GroupKernel(table, sizes=[0.7, 0.3])


def poll_district(rng):
    """The populations of a district's data are its two parties. Narrow starts show the short distances."""
    centres, widths = rng.uniform(0, 0.4, 2) * [-1, 1], rng.uniform(0.2, 0.6, 2)
    f0 = [grid.uniform(centre - width, centre + width) for centre, width in zip(centres, widths)]
    polling = {"size": 10_000, "agents": AGENTS, "seed": int(rng.integers(2**31))}
    return ot.simulate_survey(ot.ForwardSolver(truth, grid), f0, times, thresholds, **polling)


def learn(districts, logger):
    """A higher rate makes up for a shorter bound. L-BFGS follows that valley, where Adam creeps."""
    kernel = parties([[0.5, 0.5]] * 2, [[0.7, 0.7]] * 2)
    solver = ot.ForwardSolver(kernel, grid)
    optimizer = torch.optim.LBFGS(kernel.parameters(), max_iter=1, max_eval=20, line_search_fn="strong_wolfe")

    def closure():
        solver.project_()
        optimizer.zero_grad()
        # The factor lifts the loss above the absolute tolerances of L-BFGS.
        loss = 1e6 * sum(ot.share_loss(solver, data) for data in districts)
        loss.backward()
        return loss

    for step in range(STEPS):
        loss = optimizer.step(closure)
        solver.project_()
        logger.log(step, loss, kernel)
    return kernel


truth, kernels = parties([[1, 0.2], [0.6, 1]], [[1, 0.5], [0.8, 0.4]]), []
for seed in range(SEEDS):
    rng = np.random.default_rng([seed, 1])
    with ot.TensorBoardLogger(options.out / f"seed {seed}", truth, purge_step=0) as logger:
        kernels.append(learn([poll_district(rng) for _ in range(DISTRICTS)], logger))

print("| listeners | speakers | true bound, rate | bound, rate and L² error for each seed |")
print("| --- " * 4 + "|")
for g, h in np.ndindex(2, 2):
    true, learned = truth.kernels[g][h], [kernel.kernels[g][h] for kernel in kernels]
    found = [f"{k.bound.item():.2f}, {k.rate.item():.2f}, {ot.relative_error(k, true):.0%}" for k in learned]
    print(f"| {g} | {h} | {true.bound.item():g}, {true.rate.item():g} | {'; '.join(found)} |")
ax = ot.plot_kernel(kernels[0], Figure((5.5, 4), layout="constrained").add_subplot(), truth=truth)
ax.figure.savefig(options.out / "two_parties.png", dpi=100)
