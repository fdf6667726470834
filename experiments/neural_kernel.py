"""The default network beside 20 smoothed bins, on simulated shares from a four times finer grid.

The table gives the relative L² error over all distances, as the median and range over five seeds. A seed draws the
initial densities, the polls and the network's first weights; in the paper's case it draws only the weights.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--first-seed", type=int, default=0)
parser.add_argument("--out", type=Path, default=Path("runs/neural"))
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # The table counts them.


class Bell(ot.Kernel):
    def forward(self, r):
        return torch.exp(-((r / 0.6) ** 2))


class TwoHumps(ot.Kernel):
    def forward(self, r):
        return torch.exp(-(((r - 0.3) / 0.18) ** 2)) + 0.6 * torch.exp(-(((r - 1) / 0.2) ** 2))


KERNELS = {"sharp": ot.ConfidenceBoundKernel(0.36), "smooth": Bell(), "two humps": TwoHumps()}
CASES = [(name, source) for source in ("polls", "exact") for name in KERNELS] + [("sharp", "paper")]
SPANS = np.array([(-1, 1), (-0.8, 0.8), (-1, 0.4), (-0.4, 0.6), (-0.3, 0.2)])
ANSWERS = 1000


@torch.no_grad()
def observe(truth, source, seed):
    random, cells = np.random.default_rng(seed), 10 if options.quick else 50
    spans = (SPANS + random.uniform(-0.1, 0.1, SPANS.shape)).clip(-1, 1)
    times, thresholds = [0.5, 1, 2, 4], np.linspace(-0.8, 0.8, 9)
    if source == "paper":
        spans, cells = [(-b, b) for b in (1, 0.9, 0.8, 0.7)], 100
        times, thresholds = [0.2 * k for k in range(101)], [-1 / 3]
    fine, grid = ot.Grid(-1, 1, 4 * cells), ot.Grid(-1, 1, cells)
    density = ot.ForwardSolver(truth, fine)([fine.uniform(*span) for span in spans], times)
    shares, sizes = fine.cdf(density, thresholds).numpy(), None
    if source == "polls":
        chances = np.diff(shares, prepend=0, append=1).clip(0)
        counts = random.multinomial(ANSWERS, chances / chances.sum(-1, keepdims=True))
        shares, sizes = counts.cumsum(-1)[..., :-1] / ANSWERS, ANSWERS
    initial = [grid.uniform(*span) for span in spans]
    return ot.Observations.from_shares(shares, times, thresholds, initial=initial, grid=grid, sizes=sizes)


def study(name, source, seed):
    """Return both fits to one set of data, the network's seconds, and which of its intervals hold the truth."""
    truth, began = KERNELS[name], time.process_time()
    data = observe(truth, source, seed)
    network = ot.fit(data, "neural", seed=seed, max_iterations=1 if options.quick else None)
    seconds, found = time.process_time() - began, ot.intervals(network)
    wanted = truth.averages(found.edges).detach().numpy()
    covered = ((found.lower <= wanted) & (wanted <= found.upper))[wanted > 0.01]
    # Cross-validation chooses the strength for the bins.
    chosen = {"strength": 1e-3, "max_iterations": 1} if options.quick else {}
    kernel = ot.PiecewiseConstantKernel(np.linspace(0, 2, 21))
    bins = ot.fit(data, kernel, penalty="smooth", starts=1, seed=seed, **chosen)
    return network, bins, seconds, covered


def cells_for(results, truth):
    errors = np.array([ot.relative_error(result.kernel, truth, max_distance=2) for result in results])
    warned = np.array([bool(result.warnings) for result in results])
    spread = f"{np.median(errors):.0%} ({errors.min():.0%} to {errors.max():.0%})"
    return f"{spread} | {warned.sum()}, {((errors > 0.5) & ~warned).sum()}"


@torch.no_grad()
def draw(ax, name, network, bins):
    r = torch.linspace(0, 2, 401, dtype=torch.float64)
    ax.plot(r, KERNELS[name](r), "k--", lw=1, label="truth")
    ax.plot(r, bins.kernel(r), color="#D55E00", lw=1, label="smoothed bins")
    ax.plot(r, network.kernel(r), color="#0072B2", label="network")
    ax.set(title=name, xlabel="distance r")


figure = Figure(figsize=(7.5, 2.5), layout="constrained")
axes = dict(zip(KERNELS, figure.subplots(1, 3, sharey=True)))
seeds = range(options.first_seed, options.first_seed + (1 if options.quick else 5))
flags = "warned, over 50% unwarned"
print(f"| kernel | data | network | {flags} | covered | seconds | bins | {flags} |\n" + "| --- " * 8 + "|")
for name, source in CASES[: 1 if options.quick else None]:
    networks, bins, seconds, covered = zip(*(study(name, source, seed) for seed in seeds))
    covered, truth = np.concatenate(covered), KERNELS[name]
    print(
        f"| {name} | {source} | {cells_for(networks, truth)} | {covered.sum()} of {len(covered)} "
        f"| {np.median(seconds):.0f} | {cells_for(bins, truth)} |",
        flush=True,
    )
    if source == "polls":
        draw(axes[name], name, networks[0], bins[0])

axes["sharp"].set_ylabel("θ(r)")
axes["sharp"].legend(frameon=False)
figure.suptitle(f"Kernels learned from simulated polls of {ANSWERS:,}", fontsize=11)
options.out.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out / "neural_kernel.png", dpi=90)
