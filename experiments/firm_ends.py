"""A network of both opinions finds that people near the ends hold firm, from polls of simulated agents."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/firm_ends"))
options = parser.parse_args()

SEEDS, AGENTS, STEPS = (1, 200, 2) if options.quick else (5, 20_000, 500)
grid, times, thresholds = ot.Grid(-1, 1, 40), [0, 0.5, 1, 2], np.linspace(-0.9, 0.9, 19)


class FirmEnds(ot.PairKernel):
    def forward(self, x, y):
        return (1 - x**2) * torch.exp(-((x - y) ** 2))


truth, errors = FirmEnds(), []
for seed in range(SEEDS):
    torch.manual_seed(seed)
    # Each population has two camps and a few people everywhere, so that all pairs of opinions meet somewhere.
    camps = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, (24, 2, 1)))
    f0 = grid.normalize(0.05 + torch.exp(-(((grid.centers - camps) / 0.3) ** 2)).sum(1))
    data = ot.simulate_survey(
        ot.ForwardSolver(truth, grid), f0, times, thresholds, size=2000, agents=AGENTS, seed=seed
    )

    kernel = ot.NeuralPairKernel()
    solver = ot.ForwardSolver(kernel, grid)
    optimizer = torch.optim.Adam(kernel.parameters(), lr=0.02, eps=1e-14)
    with ot.TensorBoardLogger(options.out / f"seed {seed}", truth, purge_step=0) as logger:
        for step in range(STEPS):
            optimizer.zero_grad()
            loss = ot.share_loss(solver, data)
            loss.backward()
            optimizer.step()
            logger.log(step, loss, kernel)
    errors.append(ot.relative_error(kernel, truth))
print("L² errors of θ(x, y):", ", ".join(f"{error:.1%}" for error in errors))

left, right = Figure((8, 3.2), layout="constrained").subplots(1, 2)
ot.plot_kernel(truth, left).set_title("true")
ot.plot_kernel(kernel, right).set_title("learned").figure.savefig(options.out / "firm_ends.png", dpi=100)
