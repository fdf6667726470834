"""The README's picture: the paper's kernel recovered from simulated shares, beside one from a real advice study."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from real_experiments import analyze_advice

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="where advice_dates.csv is; see docs/results.md")
parser.add_argument("--out", type=Path, default=Path("docs/kernels.png"))
options = parser.parse_args()

grid, edges = ot.Grid(-1, 1, 100), [0.19 * k for k in range(12)]
truth = ot.PiecewiseConstantKernel(edges, [1, 1] + [0] * 9)
f0, times = [grid.uniform(-b, b) for b in (1.0, 0.9, 0.8, 0.7)], [0.2 * k for k in range(101)]
with torch.no_grad():
    shares = grid.cdf(ot.ForwardSolver(truth, grid)(f0, times), [-1 / 3])
data = ot.Observations.from_shares(shares, times, [-1 / 3], initial=f0, grid=grid)

figure = Figure(figsize=(10, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
ot.plot_kernel(ot.fit(data, ot.PiecewiseConstantKernel(edges)), left, truth=truth)
left.set_title("The paper's kernel, from simulated shares", loc="left", pad=26)
ot.plot_kernel(analyze_advice(options.folder, "advice_dates.csv"), right)
right.set_title("A real kernel, from recorded advice", loc="left", pad=26)
right.set(xlim=(0, 80), xlabel="distance to the advice, in years", ylabel="θ (weight on the advice)")
figure.savefig(options.out, dpi=100)
