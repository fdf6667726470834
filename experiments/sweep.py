"""A sweep of six runs: a network learns a bell-shaped kernel with two optimizers, at three learning rates each.

Compare them with `tensorboard --logdir runs/sweep`, in the tabs Time Series and HParams.
"""

import argparse
import itertools
from pathlib import Path

import torch

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/sweep"))
options = parser.parse_args()


class Bell(ot.Kernel):
    def forward(self, r):
        return torch.exp(-((r / 0.4) ** 2))


grid, times, thresholds = ot.Grid(-1, 1, 50), [0.5, 1, 2, 4], [-0.7, -0.4, -0.1, 0.3]
truth, f0 = Bell(), torch.stack([grid.uniform(), grid.uniform(-0.5, 0.3)])
shares = grid.cdf(ot.ForwardSolver(truth, grid)(f0, times), thresholds)

for method, lr in itertools.product([torch.optim.Adam, torch.optim.RMSprop], [0.003, 0.01, 0.03]):
    torch.manual_seed(0)
    kernel, name = ot.NeuralKernel(), f"{method.__name__} {lr}"
    solver, optimizer = ot.ForwardSolver(kernel, grid), method(kernel.parameters(), lr=lr, eps=1e-14)
    # With purge_step=0, a second sweep replaces the first.
    with ot.TensorBoardLogger(
        options.out / name, truth, purge_step=0, hparams={"optimizer": optimizer}
    ) as logger:
        for step in range(1 if options.quick else 400):
            optimizer.zero_grad()
            loss = 0.5 * (grid.cdf(solver(f0, times), thresholds) - shares).square().mean()
            loss.backward()
            optimizer.step()
            logger.log(step, loss, kernel)
    print(f"{name}: loss {loss.item():.1e}, error {ot.relative_error(kernel, truth, max_distance=2):.1%}")
