"""Whether clinicians' estimates need a kernel of both opinions. The file is not shipped; see docs/results.md.

Each kernel is a network that predicts a group's later rounds from its first. Groups are held out in four folds, and
training stops where the error on a further quarter of the groups is least.
"""

import argparse
import copy
from pathlib import Path

import numpy as np
import torch

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

rounds = {"population": "trial", "waves": "response_1,response_2,response_3", "scale": (0, 100)}
data = ot.read_table(options.folder / "clinicians.csv", where="net=Social", **rounds)
grid, folds = ot.Grid(*data.scale, 40), np.random.default_rng(0).permutation(len(data.populations)) % 4
KERNELS = {
    "no change": lambda: ot.PiecewiseConstantKernel([0, 100], [0]).requires_grad_(False),
    "θ(r)": lambda: ot.NeuralKernel(scale=50, rate=0.3),
    "θ(x, y)": lambda: ot.NeuralPairKernel(center=50, scale=50, rate=0.3),
}


def trained(kernel, training, validation):
    solver = ot.ForwardSolver(kernel, grid, max_step=0.5)
    optimizer, best = torch.optim.Adam(solver.parameters(), lr=0.01), (np.inf, solver)
    for _ in range(0 if isinstance(kernel, ot.PiecewiseConstantKernel) else 1 if options.quick else 200):
        optimizer.zero_grad()
        ot.share_loss(solver, training).backward()
        optimizer.step()
        with torch.no_grad():
            if (error := ot.share_loss(solver, validation)) < best[0]:
                best = error, copy.deepcopy(solver)
    return best[1]


errors = {name: np.zeros(len(folds)) for name in KERNELS}
for name, make in KERNELS.items():
    for fold in range(4):
        torch.manual_seed(fold)
        stopping = folds == (fold + 1) % 4
        solver = trained(make(), *map(data.keep_populations, ((folds != fold) & ~stopping, stopping)))
        for group in np.flatnonzero(folds == fold):
            errors[name][group] = ot.share_loss(solver, data.keep_populations([group])).item()

unit, gains = errors["no change"].mean(), errors["θ(r)"] - errors["θ(x, y)"]
for name in ("θ(r)", "θ(x, y)"):
    print(f'{name}: held-out error {errors[name].mean() / unit:.3f} of that of "no change"')
print(
    f"θ(x, y) gains {gains.mean() / unit:.3f} ± {gains.std(ddof=1) / len(gains) ** 0.5 / unit:.3f} (SE over groups)"
)
