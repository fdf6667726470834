"""A network learns how the kernel depends on a population's covariate, and predicts populations that it did not see."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/covariates"))
options = parser.parse_args()

SEEN, UNSEEN, STEPS = (4, 2, 2) if options.quick else (60, 20, 500)
grid, fine, rng = ot.Grid(-1, 1, 40), ot.Grid(-1, 1, 160), np.random.default_rng(0)
torch.manual_seed(0)


class Covariate(ot.Kernel):
    """A batch of kernels θ(r; c), with a row for each covariate c."""

    def __init__(self, function, covariates):
        super().__init__()
        self.function, self.covariates = function, torch.as_tensor(covariates, dtype=torch.float64)

    def forward(self, r):
        return self.function(torch.stack(torch.broadcast_tensors(r, self.covariates[:, None]), -1))[..., 0]


def trust(points):
    """The more a population trusts, the further its people listen."""
    r, c = points.split(1, -1)
    return torch.sigmoid((0.3 + 0.8 * c - r) / 0.08)


def polls(count):
    covariates = rng.random(count)
    f0 = [fine.uniform(rng.uniform(-1, -0.5), rng.uniform(0.5, 1)) for _ in covariates]
    solver, thresholds = ot.ForwardSolver(Covariate(trust, covariates), fine), np.linspace(-0.9, 0.9, 19)
    return covariates, ot.simulate_survey(solver, f0, [0, 1, 2, 4], thresholds, size=1000, seed=count)


def train(covariates, data, name):
    network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1), nn.Softplus()).double()
    solver = ot.ForwardSolver(Covariate(network, covariates), grid)
    optimizer = torch.optim.Adam(solver.parameters(), lr=0.05, eps=1e-14)
    with SummaryWriter(options.out / name, purge_step=0) as writer:
        for step in range(STEPS):
            optimizer.zero_grad()
            loss = ot.share_loss(solver, data)
            loss.backward()
            optimizer.step()
            writer.add_scalar("loss", loss, step)
    return network


(seen, training), (unseen, test) = polls(SEEN), polls(UNSEEN)
learned = train(seen, training, "with the covariate")
kernels = {
    "the true kernels": Covariate(trust, unseen),
    "with the covariate": Covariate(learned, unseen),
    "one kernel for all": Covariate(train([0.5], training, "one kernel for all"), [0.5]),
}
learned.requires_grad_(False)
print("| prediction | RMS error of unseen populations' shares |\n| --- | --- |")
for name, kernel in kernels.items():
    print(f"| {name} | {(2 * ot.share_loss(ot.ForwardSolver(kernel, grid), test)).sqrt():.4f} |")
r = np.linspace(0, 2, 200)
true, found = Covariate(trust, unseen)(r), Covariate(learned, unseen)(r)
print(f"The unseen populations' kernels are {(found - true).norm() / true.norm():.0%} off.")

ax, shown = Figure((5, 3.2), layout="constrained").add_subplot(), [0.1, 0.5, 0.9]
for c, found, true in zip(shown, Covariate(learned, shown)(r), Covariate(trust, shown)(r)):
    ax.plot(r, true, "--", color=ax.plot(r, found, label=f"c = {c}")[0].get_color())
ax.set(xlabel="distance r", ylabel="θ(r; c), learned and true (dashed)")
ax.legend(frameon=False)
ax.figure.savefig(options.out / "covariates.png", dpi=100)
