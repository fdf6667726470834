"""How often the 95% intervals hold the true kernel, and the 90% forecast bands a new poll, on simulated surveys.

By default each survey has 6 populations, 6 waves, 11 answers and 1,500 respondents a wave. It is made on 264 cells,
four times as many as the fit uses. A further wave, two units of time later, is held out for the forecast.
"""

import argparse
import warnings

import numpy as np
import torch

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--surveys", type=int, default=200)
parser.add_argument("--size", type=int, default=1500, help="respondents in each wave")
parser.add_argument("--populations", type=int, default=6)
parser.add_argument("--agents", type=int, help="poll this many agents; as many as --size makes a panel")
parser.add_argument("--bootstrap", type=int, default=0, help="refits for each survey")
parser.add_argument("--response-noise", type=float, help="tell the fit this; the answers have none")
parser.add_argument("--verdicts", action="store_true", help="count the claims of interaction")
parser.add_argument("--only", help="one of the true kernels: binned, smooth, step or zero")
options = parser.parse_args()
warnings.simplefilter("ignore", ot.FitWarning)  # they are counted below

grid, edges = ot.Grid(-0.5, 10.5, 264), [0, 2, 4, 6, 8, 11]


class Bell(ot.Kernel):
    def forward(self, r):
        return 0.5 * torch.exp(-((r / 4.5) ** 2))


truths = {
    "binned": ot.PiecewiseConstantKernel(edges, Bell().averages(edges)),
    "smooth": Bell(),
    "step": ot.ConfidenceBoundKernel(bound=4, rate=0.4),
    "zero": ot.PiecewiseConstantKernel(edges, [0] * 5),
}


def two_camps(rng):
    camps = [(rng.uniform(0.3, 1), rng.uniform(low, low + 4), rng.uniform(1.2, 2.2)) for low in (1, 5)]
    return grid.normalize(
        sum(size * torch.exp(-0.5 * ((grid.centers - at) / width) ** 2) for size, at, width in camps)
    )


def survey(truth, seed):
    rng = np.random.default_rng([seed, 1])
    f0, times = [two_camps(rng) for _ in range(options.populations)], [0, 1, 2, 3, 4, 5, 7]
    solver, cuts = ot.ForwardSolver(truth, grid), np.arange(10) + 0.5
    data = ot.simulate_survey(solver, f0, times, cuts, size=options.size, agents=options.agents, seed=seed)
    result = ot.fit(
        data.keep_waves(data.times <= 5),
        ot.PiecewiseConstantKernel(edges),
        response_noise=options.response_noise,
    )
    sure, bands = ot.intervals(result, bootstrap=options.bootstrap), result.forecast([7])
    polled = np.diff(data.shares[:, -1], prepend=0, append=1).ravel()
    result.intervals = sure
    claimed = options.verdicts and sure.p_value < 0.05 and ot.check_model(result, suggest=False).interaction
    return (
        sure,
        claimed,
        np.mean((bands.lower <= polled) & (polled <= bands.upper)),
        bool(result.warnings),
        result.data.panel,
    )


for name in [options.only] if options.only else list(truths)[: 1 if options.quick else None]:
    truth, seeds = truths[name], range(1 if options.quick else options.surveys)
    found, claims, forecasts, warned, panels = zip(*(survey(truth, seed) for seed in seeds))
    values, lower, upper, determined = (
        np.array([getattr(sure, part) for sure in found])
        for part in ("values", "lower", "upper", "determined")
    )
    wanted = truth.averages(edges).detach().numpy()
    inside = (lower <= wanted) & (wanted <= upper)
    covered = (inside & determined).sum(0) / determined.sum(0).clip(min=1)
    print(f"{name}: {len(found)} surveys, {sum(warned)} with warnings, {sum(panels)} taken for panels")
    print("  covered             ", *(f"{share:6.1%}" for share in inside.mean(0)))
    print("  determined          ", *(f"{share:6.1%}" for share in determined.mean(0)))
    print("  covered if so       ", *(f"{share:6.1%}" for share in covered))
    called_for = 2 * 1.96 * values.std(0).clip(min=1e-12)
    print(
        "  width / real spread ",
        *(f"{ratio:6.2f}" for ratio in np.median(upper - lower, axis=0) / called_for),
    )
    print(f"  p < 0.05 in {np.mean([sure.p_value < 0.05 for sure in found]):.1%}")
    if options.verdicts:
        print(f"  interaction claimed in {np.mean(claims):.1%}")
    print(f"  forecast bands hold {np.mean(forecasts):.1%} of shares", flush=True)
