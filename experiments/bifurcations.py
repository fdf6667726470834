"""The bifurcation diagram of the bounded-confidence model, from one call on a batch of bounds.

Ben-Naim, Krapivsky and Redner (2003) fix the bound at 1 and start uniform on (−Δ, Δ). That is the bound 1/Δ on (−1, 1).
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/bifurcations"))
options = parser.parse_args()

PUBLISHED = [1.000, 1.871, 2.248, 3.289, 4.079, 4.455]
cells, spacing, time = (31, 0.5, 20) if options.quick else (501, 0.01, 150)
grid, widths = ot.Grid(-1, 1, cells), np.arange(0.8, 4.8, spacing)
# A rate of Δ gives everyone as many partners within the bound, so that all rows settle in the same time.
solver = ot.ForwardSolver(ot.ConfidenceBoundKernel(1 / widths, widths), grid, max_step=0.2, max_work=1e13)
with torch.no_grad():
    masses = solver(grid.uniform(), [time])[:, 0].numpy() * grid.dx


def clusters(row, opinions):
    """Return the place and the mass of each. Whoever is within the bound of the fullest cell will join it."""
    found, row = [], row.copy()
    while row.max() > 1e-12:
        near = np.abs(opinions - opinions[row.argmax()]) < 1
        found.append((row[near] @ opinions[near] / row[near].sum(), row[near].sum()))
        row[near] = 0
    return found


found = [clusters(row, width * grid.centers.numpy()) for row, width in zip(masses, widths)]
# A minor pair is born, the centre splits, and a centre is born; and then all three again.
most = np.maximum.accumulate(list(map(len, found)))
print("| clusters | from Δ | published | differs by |\n" + "| --- " * 4 + "|")
for row, published in zip(np.flatnonzero(np.diff(most)), PUBLISHED):
    width = widths[row] + spacing / 2
    print(f"| {most[row + 1]} | {width:.3f} | {published:.3f} | {width / published - 1:+.1%} |")

ax = Figure((5.5, 3.6), layout="constrained").add_subplot()
points = np.array([(width, place, mass) for width, row in zip(widths, found) for place, mass in row]).T
dots = ax.scatter(points[0], points[1], c=points[2], s=3, norm="log", vmin=1e-6, vmax=1, cmap="viridis_r")
ax.figure.colorbar(dots, label="mass of the cluster")
ax.vlines(PUBLISHED, -4.8, 4.8, color="0.6", lw=0.6, ls=":", label="published")
ax.set(xlabel="half-width Δ of the start", ylabel="final opinion")
ax.legend(frameon=False, loc="upper left")
options.out.mkdir(parents=True, exist_ok=True)
ax.figure.savefig(options.out / "bifurcations.png", dpi=100)
