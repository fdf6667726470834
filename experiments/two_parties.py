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

SEEDS, AGENTS, STEPS = (1, 200, 2) if options.quick else (5, 20_000, 150)
grid, times, thresholds = ot.Grid(-1, 1, 40), [0, 1, 2, 4], np.linspace(-0.9, 0.9, 19)


def parties(rates, bounds):
    table = [[ot.ConfidenceBoundKernel(*pair) for pair in zip(*rows)] for rows in zip(bounds, rates)]
    return ot.GroupKernel(table, sizes=[0.7, 0.3])


truth, errors = parties([[1, 0.2], [0.6, 1]], [[1, 0.5], [0.8, 0.4]]), []
for seed in range(SEEDS):
    rng, districts = np.random.default_rng(seed), []
    for district in range(
        2 if options.quick else 12
    ):  # The populations of each district's data are its two parties.
        f0 = [grid.uniform(-1, rng.uniform(-0.2, 0.8)), grid.uniform(rng.uniform(-0.8, 0.2), 1)]
        polling = {"size": 2000, "agents": AGENTS, "seed": 100 * seed + district}
        districts.append(ot.simulate_survey(ot.ForwardSolver(truth, grid), f0, times, thresholds, **polling))

    kernel = parties([[0.5, 0.5]] * 2, [[0.7, 0.7]] * 2)
    solver, optimizer = (
        ot.ForwardSolver(kernel, grid),
        torch.optim.Adam(kernel.parameters(), lr=0.03, eps=1e-14),
    )
    with ot.TensorBoardLogger(options.out / f"seed {seed}", truth, purge_step=0) as logger:
        for step in range(STEPS):
            optimizer.zero_grad()
            loss = sum(ot.share_loss(solver, data) for data in districts)
            loss.backward()
            optimizer.step()
            solver.project_()
            logger.log(step, loss, kernel)
    errors.append(
        [[ot.relative_error(*pair) for pair in zip(*rows)] for rows in zip(kernel.kernels, truth.kernels)]
    )

print("| listeners | speakers | L² error for each seed |\n| --- | --- | --- |")
for g, h in np.ndindex(2, 2):
    print(f"| {g} | {h} | {', '.join(f'{error[g][h]:.0%}' for error in errors)} |")
ax = ot.plot_kernel(kernel, Figure((5.5, 4), layout="constrained").add_subplot(), truth=truth)
ax.figure.savefig(options.out / "two_parties.png", dpi=100)
