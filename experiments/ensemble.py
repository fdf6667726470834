"""An ensemble of networks, trained at once under `vmap`, shows how far simulated polls leave the kernel open.

Each member has its own first weights and its own resample of the polls. The band is their spread, and no calibrated
interval: it leaves out what the penalty hides from all of them.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from torch.utils.tensorboard import SummaryWriter

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/ensemble"))
options = parser.parse_args()

MEMBERS, STEPS = (2, 2) if options.quick else (32, 400)
grid, fine, rng = ot.Grid(-1, 1, 50), ot.Grid(-1, 1, 200), np.random.default_rng(0)
times, thresholds, size = [0.5, 1, 2, 4], np.linspace(-0.8, 0.8, 9), 1000
spans = [(-1, 1), (-0.8, 0.8), (-1, 0.4), (-0.4, 0.6), (-0.3, 0.2)]
torch.manual_seed(0)


class Bell(ot.Kernel):
    def forward(self, r):
        return torch.exp(-((r / 0.5) ** 2))


def poll(shares):
    chances = np.diff(shares, prepend=0, append=1).clip(0)
    return rng.multinomial(size, chances / chances.sum(-1, keepdims=True)).cumsum(-1)[..., :-1] / size


class Member(nn.Module):
    def __init__(self):
        super().__init__()
        self.solver = ot.ForwardSolver(ot.NeuralKernel(), grid)

    def forward(self, target):
        misfit = (grid.cdf(self.solver(f0, times), thresholds) - target).square().mean() / 2
        return misfit + 1e-4 * ot.roughness(self.solver.kernel, 2, penalty="smooth"), self.solver.kernel(r)


f0, r = torch.stack([grid.uniform(*span) for span in spans]), torch.linspace(0, 2, 101, dtype=torch.float64)
polls = poll(
    fine.cdf(ot.ForwardSolver(Bell(), fine)([fine.uniform(*span) for span in spans], times), thresholds)
)
targets = torch.from_numpy(np.stack([poll(polls) for _ in range(MEMBERS)]))

members = [Member() for _ in range(MEMBERS)]
parameters, buffers = stack_module_state(members)
ensemble = vmap(lambda own, fixed, target: functional_call(members[0], (own, fixed), (target,)))
optimizer = torch.optim.Adam(parameters.values(), lr=0.02, eps=1e-14)
with SummaryWriter(options.out, purge_step=0) as writer:
    for step in range(STEPS):
        optimizer.zero_grad()
        losses, curves = ensemble(parameters, buffers, targets)
        losses.sum().backward()
        optimizer.step()
        writer.add_scalar("loss", losses.mean(), step)

(low, middle, high), true = np.quantile(curves.detach(), [0.05, 0.5, 0.95], axis=0), Bell()(r).numpy()
inside = ((low <= true) & (true <= high))[true > 0.01].mean()
print(f"The median is {np.linalg.norm(middle - true) / np.linalg.norm(true):.1%} off.")
print(f"Where θ is above 0.01, the band holds it at {inside:.0%} of the distances.")
ax = Figure((5, 3.2), layout="constrained").add_subplot()
ax.fill_between(r, low, high, alpha=0.25, lw=0, label=f"middle 90% of {MEMBERS} networks")
ax.plot(r, middle, label="median")
ax.plot(r, true, "k--", lw=1, label="true")
ax.set(xlabel="distance r", ylabel="θ(r)")
ax.legend(frameon=False)
ax.figure.savefig(options.out / "ensemble.png", dpi=100)
