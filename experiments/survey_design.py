"""Four designed thresholds against the paper's, evenly spaced and random ones, by refitting to noisy draws.

As in the paper, one population starts uniform on (−1, 1) and is known to. It is polled at 100 times, with
1,000 respondents each. The design sees only a range of plausible kernels, not the true one.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path("runs/survey_design"))
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # they are counted below

grid, edges, size = ot.Grid(-1, 1, 100), [0.19 * k for k in range(6)], 1000
truth = ot.PiecewiseConstantKernel(edges, [1.0, 0.85, 0.6, 0.35, 0.2])
f0, times, candidates = grid.uniform(), 0.2 * np.arange(1, 101), np.arange(-24, 25) / 25


def predicted(thresholds):
    return ot.design_survey([truth], f0, times, thresholds, grid=grid, size=size).expected_error


def refit(thresholds, seed):
    polls = ot.simulate_survey(ot.ForwardSolver(truth, grid), f0, times, thresholds, size=size, seed=seed)
    data = ot.Observations.from_shares(polls.shares, times, thresholds, initial=f0, grid=grid, sizes=size)
    result = ot.fit(data, ot.PiecewiseConstantKernel(edges))
    return ot.relative_error(result.kernel, truth), bool(result.warnings)


plan = ot.design_survey(
    ot.plausible_kernels(edges, 1.0), f0, times, candidates, grid=grid, size=size, max_thresholds=4
)
print(
    f"designed thresholds {np.round(plan.thresholds, 2)}, expected error over the range {plan.expected_error:.3f}"
)
designs = {
    "designed": lambda rng: plan.thresholds,
    "the paper's": lambda rng: [k / 12 - 1 for k in (1, 2, 3, 4)],
    "the paper's, spaced by 1/6": lambda rng: [k / 6 - 1 for k in (1, 2, 3, 4)],
    "evenly spaced": lambda rng: [-0.6, -0.2, 0.2, 0.6],
    "random, new in each draw": lambda rng: np.sort(rng.choice(candidates, 4, replace=False)),
}
print(
    "| thresholds | predicted | measured (RMS) | measured (median) | fits with warnings |\n"
    + "| --- " * 5
    + "|"
)
ax = Figure((5.5, 2.6), layout="constrained").add_subplot(xscale="log", xlabel="relative error in each draw")
for name, choose in designs.items():
    draws = [choose(np.random.default_rng([seed, 1])) for seed in range(1 if options.quick else 100)]
    errors, warned = np.transpose([refit(thresholds, seed) for seed, thresholds in enumerate(draws)])
    promise, rms = np.median([predicted(thresholds) for thresholds in draws]), np.sqrt(np.mean(errors**2))
    print(
        f"| {name} | {promise:.3f} | {rms:.3f} | {np.median(errors):.3f} | {warned.sum():.0f} |", flush=True
    )
    ax.plot(errors, [name] * len(errors), "C0|", ms=12, alpha=0.5)
options.out.mkdir(parents=True, exist_ok=True)
ax.figure.savefig(options.out / "survey_design.png", dpi=100)
