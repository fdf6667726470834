"""The paper's inference as a training script: learn θ back from simulated shares, and log to TensorBoard."""

import argparse
from pathlib import Path

import torch

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--seed", type=int, default=0, help="for the random start")
parser.add_argument("--as-printed", action="store_true", help="take Algorithm 1's own step sizes")
parser.add_argument("--out", type=Path, default=Path("runs/train"))
options = parser.parse_args()
torch.manual_seed(options.seed)

# The data are the shares below one threshold, at 101 times, in four populations.
grid, edges = ot.Grid(-1, 1, cells=100), [0.19 * k for k in range(12)]
truth = ot.PiecewiseConstantKernel(edges, [1, 1] + [0] * 9)
f0 = torch.stack([grid.uniform(-b, b) for b in (1.0, 0.9, 0.8, 0.7)])
times, thresholds = [0.2 * k for k in range(101)], [-1 / 3]
with torch.no_grad():
    shares = grid.cdf(ot.ForwardSolver(truth, grid)(f0, times), thresholds)

kernel = ot.PiecewiseConstantKernel(edges, torch.rand(11))
solver = ot.ForwardSolver(kernel, grid)
optimizer = ot.AdaptiveProjectedGradient(kernel.parameters(), spectral=not options.as_printed)
with ot.TensorBoardLogger(options.out, truth, purge_step=0, hparams={"optimizer": optimizer}) as logger:
    for step in range(2 if options.quick else 1000):
        optimizer.zero_grad()
        loss = 0.5 * (grid.cdf(solver(f0, times), thresholds) - shares).square().mean()
        loss.backward()
        optimizer.step()
        logger.log(step, loss, kernel)
        if step % 100 == 0:
            print(f"step {step:3}: loss {loss.item():.1e}, error {ot.relative_error(kernel, truth):.1e}")

ot.plot_kernel(kernel, truth=truth).figure.savefig(options.out / "train.png", dpi=100)
print(f"The relative error of the kernel is {ot.relative_error(kernel, truth):.1e}.")
print(f"See the run with: tensorboard --logdir {options.out}")
