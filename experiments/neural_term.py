"""A small network learns an unknown flow of opinion beside the kernel, from exact simulated shares."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import nn

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--seed", type=int, default=0, help="for the network's first weights")
parser.add_argument("--out", type=Path, default=Path("runs/neural_term"))
options = parser.parse_args()


class Flow(ot.Term):
    """∂f/∂t = −∂(v·f)/∂x. Taking the flux from the cell upstream keeps f ≥ 0 whatever v is."""

    def __init__(self, velocity):
        super().__init__()
        self.velocity = velocity

    def forward(self, density, time, grid):
        v = self.velocity(grid.edges[1:-1, None].to(density))[:, 0]
        flux = v.relu() * density[:, :-1] - (-v).relu() * density[:, 1:]
        return -nn.functional.pad(flux, (1, 1)).diff() / grid.dx


def two_parties(x):
    """The flow to be learned: away from the middle, toward parties at ±0.6."""
    return 0.15 * torch.sin(torch.pi * x / 0.6) * torch.exp(-(x**2))


def error(found, wanted):
    return ((found - wanted).norm() / wanted.norm()).item()


grid, edges = ot.Grid(-1, 1, 40), [0, 0.4, 0.8, 2]
times, thresholds, places = [0.4, 0.8, 1.6], grid.edges[2:-2:2], grid.edges[1:-1, None]
# The flow is the same in every population and the meetings are not, which tells the two apart.
f0 = [grid.uniform(*ends) for ends in ((-1, 1), (-1, 0), (-0.4, 0.5), (0.1, 1), (-0.8, 0.6))]
truth = ot.PiecewiseConstantKernel(edges, [0.8, 0.4, 0.1])
shares = grid.cdf(ot.ForwardSolver(truth, grid, terms=[Flow(two_parties)])(f0, times), thresholds).detach()

torch.manual_seed(options.seed)
kernel = ot.PiecewiseConstantKernel(edges, [0.3] * 3)
network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
with torch.no_grad():  # units that bend all along the axis
    network[0].weight.fill_(4)
    network[0].bias.copy_(torch.linspace(-4, 4, 16))
nn.init.normal_(network[2].weight, std=0.01)  # a slow flow at first
solver = ot.ForwardSolver(kernel, grid, terms=[Flow(network)])

steps, began = 3 if options.quick else 400, time.perf_counter()
optimizer = torch.optim.Adam(solver.parameters(), betas=(0.9, 0.99))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.03, total_steps=steps, cycle_momentum=False)
with ot.TensorBoardLogger(options.out, truth) as logger:
    for step in range(steps):
        optimizer.zero_grad()
        loss = (grid.cdf(solver(f0, times), thresholds) - shares).square().mean()
        loss.backward()
        optimizer.step()
        schedule.step()
        solver.project_()
        flow_error = error(network(places), two_parties(places))
        logger.log(step, loss, kernel, flow_error=flow_error)

print(
    f"kernel error {ot.relative_error(kernel, truth):.2%}, flow error {flow_error:.2%} "
    f"after {steps} steps and {time.perf_counter() - began:.0f} s"
)
left, right = Figure((8, 3), layout="constrained").subplots(1, 2)
ot.plot_kernel(kernel, left, truth=truth)
right.plot(places, network(places).detach(), label="learned")
right.plot(places, two_parties(places), "--", label="true")
right.set(xlabel="opinion x", ylabel="velocity of the flow")
right.figure.savefig(options.out / "neural_term.png", dpi=100)
