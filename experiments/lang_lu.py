"""Lang and Lu's opinion benchmark (arXiv:2010.15694): a signed kernel, learned from twenty densities.

The data are simulated, on a grid four times as fine or by 10,000 particles. The penalty on total variation is the
strongest whose fit stays within the errors of the grid and of sampling, so the truth has no say in it.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.func import functional_call, vmap

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", type=Path, default=Path("runs/lang_lu"))
options = parser.parse_args()

CELLS, BINS, PARTICLES, STEPS = (30, 7, 200, 1) if options.quick else (300, 137, 10_000, 6)
DIFFUSION, REACH, TIMES = 0.1, 10, np.arange(1, 21) / 20
MEANS, SDS = np.array([-2, -4, 2]), np.array([1, 0.5, 1])
truth = ot.PiecewiseConstantKernel([0, 3, 4], [-1, 2], signed=True)
grid = ot.Grid(-10, 10, CELLS)


def solver_for(kernel, refinement=1):
    return ot.AggregationSolver(kernel, ot.Grid(-10, 10, refinement * CELLS), DIFFUSION, max_step=0.005)


def start_on(grid):
    below = torch.special.ndtr((grid.edges[:, None] - torch.tensor(MEANS)) / torch.tensor(SDS))
    return grid.normalize(below.mean(1).diff().clamp(min=0))


@torch.no_grad()
def from_finer_grid(kernel, refinement):
    solver = solver_for(kernel, refinement)
    return solver(start_on(solver.grid), TIMES).unflatten(-1, (CELLS, refinement)).mean(-1)


def from_particles(rng, step=0.001):
    """Histograms at 0 and at `TIMES`, by Euler–Maruyama steps. Sums over sorted particles give the exact forces."""
    camp = rng.integers(3, size=PARTICLES)
    x, histograms = rng.normal(MEANS[camp], SDS[camp]), []
    for count in range(round(1 / step) + 1):
        x.sort()
        if count % round(TIMES[0] / step) == 0:
            histograms.append(np.histogram(x, grid.edges.numpy())[0])
        totals, velocity = np.r_[0, x.cumsum()], 0
        for reach, jump in ((3, -3), (4, 2)):  # θ is 2 within 4, less 3 within 3.
            first, last = x.searchsorted(x - reach), x.searchsorted(x + reach)
            velocity += jump * (totals[last] - totals[first] - (last - first) * x) / PARTICLES
        x = x + step * velocity + np.sqrt(2 * DIFFUSION * step) * rng.normal(size=PARTICLES)
    return grid.normalize(np.array(histograms))


def learn(kernel, f0, densities, sampling_error, logger):
    """Weaken the penalty until the squared error is no larger than that of sampling and of the grid."""
    solver, step = solver_for(kernel), 0
    names, parameters = zip(*solver.named_parameters())

    class Residuals(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.solver = solver

        def forward(self):
            jumps = ot.roughness(kernel, REACH, penalty="tv", residuals=True)
            return torch.cat([(solver(f0, TIMES) - densities).flatten(), strength**0.5 * jumps])

    def at(vector):
        parts = vector.split([parameter.numel() for parameter in parameters])
        values = {f"solver.{name}": part.view_as(like) for name, part, like in zip(names, parts, parameters)}
        return functional_call(residuals, values, ())

    def jacobian(nudge=1e-6):
        """Finite differences, with every nudged kernel in one run."""
        here = torch.nn.utils.parameters_to_vector(parameters)
        rows = vmap(at)(torch.cat([here[None], here + nudge * torch.eye(len(here))]))
        return ((rows[1:] - rows[0]) / nudge).T

    residuals = Residuals()
    for strength in 10.0 ** np.arange(1, -7, -0.5):
        optimizer = ot.GaussNewton(parameters, tolerance=1e-2)
        for _ in range(STEPS):
            logger.log(step := step + 1, optimizer.step(residuals, jacobian), kernel, strength=strength)
            if optimizer.status != "running":
                break
        with torch.no_grad():
            misfit = (solver(f0, TIMES) - densities).square().sum()
        # For a scheme of second order, the error is 4/3 of the change under one refinement.
        grid_error = (4 / 3 * (from_finer_grid(kernel, 1) - from_finer_grid(kernel, 2))).square().sum()
        if misfit <= grid_error + sampling_error or options.quick:
            return strength
    raise SystemExit("No penalty lets the fit come within the errors of the data.")


exact = from_finer_grid(truth, 4)
# The error is that of r·θ(r), weighed by the distribution of distances over the run.
fine = solver_for(truth, 4)
pairs = sum(np.correlate(f, f, "full") for f in fine(start_on(fine.grid), TIMES).detach().numpy())
r = np.abs(np.arange(1 - fine.grid.cells, fine.grid.cells) + 0.5) * fine.grid.dx
shares_of_pairs = np.convolve(pairs, [0.5, 0.5])[1:] / pairs.sum()


def norm(theta):
    return float(np.sqrt(shares_of_pairs @ (r * theta.numpy()) ** 2))


class Steps(torch.nn.Module):
    """One hidden layer of tanh units, written by their places and widths so that a step can sharpen where it is."""

    def __init__(self, units=20):
        super().__init__()
        self.places = torch.nn.Parameter(torch.linspace(0, REACH, units))
        self.log_widths = torch.nn.Parameter(torch.full((units,), np.log(REACH / units)))
        self.heights = torch.nn.Parameter(torch.zeros(units))

    def forward(self, r):
        return (1 - torch.tanh((r - self.places) / self.log_widths.exp())) @ self.heights / 2


counted = from_particles(np.random.default_rng(options.seed))
DATA = {
    "densities": (start_on(grid), exact, 0.0),
    "particles": (counted[0], counted[1:], counted[1:].sum().item() / (PARTICLES * grid.dx)),
}
KERNELS = {
    "bins": lambda: ot.PiecewiseConstantKernel(np.linspace(0, REACH, BINS + 1), np.zeros(BINS), signed=True),
    "network": lambda: ot.NeuralKernel(Steps(), signed=True),
}
figure = Figure((8, 3), layout="constrained")
print(f"The truth has the norm {norm(truth(r).detach()):.2f}, and Lang and Lu's error is about 1.0.")
print("| data | kernel | penalty | error | time |\n" + "| --- " * 5 + "|")
for ax, (source, data) in zip(figure.subplots(1, 2, sharey=True), DATA.items()):
    for name, make in KERNELS.items():
        kernel, began = make(), time.perf_counter()
        with ot.TensorBoardLogger(
            options.out / f"{source}, {name}", truth, max_distance=REACH, purge_step=0
        ) as logger:
            strength = learn(kernel, *data, logger)
        theta, seconds = kernel(r).detach(), time.perf_counter() - began
        print(
            f"| {source} | {name} | {strength:.0e} | {norm(theta - truth(r).detach()):.2f} | {seconds:.0f} s |"
        )
        ax.plot(r[len(r) // 2 :], theta[len(r) // 2 :], label=name)
    ax.stairs([-1, 2, 0], [0, 3, 4, REACH], baseline=None, color="black", ls="--", label="true", zorder=3)
    ax.set(title=f"from simulated {source}", xlabel="distance r", xlim=(0, REACH), ylim=(-2, 3))
figure.axes[0].set_ylabel("θ(r)")
figure.axes[0].legend(frameon=False)
figure.savefig(options.out / "lang_lu.png", dpi=100)
