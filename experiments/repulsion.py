"""The distance at which attraction turns to repulsion, from polls of simulated agents.

Shares see mostly the product of the rate and the compromise, so the rate is taken as known.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/repulsion"))
options = parser.parse_args()

SEEDS, AGENTS, STEPS = (1, 200, 2) if options.quick else (5, 20_000, 40)
grid, times, thresholds = ot.Grid(-1, 1, 80), [0, 0.5, 1, 2], np.linspace(-0.9, 0.9, 19)


class Backfire(nn.Module):
    """A compromise that is positive up to the distance `turn`, and negative beyond it."""

    def __init__(self, size, turn, steepness):
        super().__init__()
        self.size, self.turn, self.steepness = (
            nn.Parameter(torch.tensor(float(x))) for x in (size, turn, steepness)
        )

    def forward(self, x, y):
        return self.size * torch.tanh(self.steepness * (self.turn - (x - y).abs()))


def learn(data, turn, folder):
    compromise = Backfire(0.1, turn, 2)
    solver = ot.ForwardSolver(everyone, grid, compromise=compromise)
    optimizer = torch.optim.LBFGS(
        compromise.parameters(), max_iter=1, max_eval=20, line_search_fn="strong_wolfe", tolerance_change=0
    )

    def closure():
        optimizer.zero_grad()
        loss = ot.share_loss(solver, data)
        loss.backward()
        return loss

    with ot.TensorBoardLogger(folder, purge_step=0) as logger:
        for step in range(STEPS):
            logger.log(step, optimizer.step(closure), everyone, **dict(compromise.named_parameters()))
    return closure().item(), compromise


everyone = ot.PiecewiseConstantKernel([0, 2]).requires_grad_(False)
truth, learned = Backfire(0.3, 0.6, 4), []
for seed in range(SEEDS):
    rng = np.random.default_rng(seed)
    f0 = [grid.uniform(-rng.uniform(0.2, 0.9), rng.uniform(0.2, 0.9)) for _ in range(8)]
    people = ot.ForwardSolver(everyone, grid, compromise=truth)
    data = ot.simulate_survey(people, f0, times, thresholds, size=2000, agents=AGENTS, seed=seed)
    # A weak repulsion at every distance is a local minimum, so the best of three starts is kept.
    fits = [learn(data, turn, options.out / f"seed {seed} from {turn}") for turn in (0.2, 0.8, 1.4)]
    learned.append(min(fits, key=lambda fit: fit[0])[1])

print("| parameter | true | learned for each seed |\n| --- | --- | --- |")
for name, value in truth.named_parameters():
    print(
        f"| {name} | {value.item():.3g} | {', '.join(f'{one.get_parameter(name).item():.3f}' for one in learned)} |"
    )
ax, r = Figure((5, 3.2), layout="constrained").add_subplot(), torch.linspace(0, 2, 200)
ax.axhline(0, color="0.6", lw=0.8)
ax.plot(r, torch.stack([one(0, r) for one in learned], 1).detach(), "C0", lw=1)[0].set_label("learned")
ax.plot(r, truth(0, r).detach(), "k--", lw=1, label="true")
ax.set(xlabel="distance |x − y|", ylabel="compromise μ")
ax.legend(frameon=False)
ax.figure.savefig(options.out / "repulsion.png", dpi=100)
