"""The paper's three figures, and its eight cases under three optimizers.

The table gives the relative error after 1,000 steps, as the median and range over five random starts.
A second table uses data from the sharp kernel on a four times finer grid, which no binned kernel fits exactly.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--readings", action="store_true", help="try other readings of Algorithm 1 instead")
parser.add_argument("--settling", action="store_true", help="see whether spectral steps stay at an optimum")
parser.add_argument("--out", type=Path, default=Path("runs/paper"))
options = parser.parse_args()
STEPS, STARTS = (3, 1) if options.quick else (1000, 5)
warnings.simplefilter("ignore", ot.FitWarning)  # the table shows what a single start is worth

GRID, TIMES = ot.Grid(-1, 1, 100), [0.2 * k for k in range(101)]
# name: the half-widths of the uniform f0, the thresholds, and the paper's error
CASES = {
    f"F={n}": ([1, 0.9, 0.8, 0.7][:n], [-1 / 3], e) for n, e in enumerate([1.6e-2, 1.9e-3, 3.8e-4, 6.7e-6], 1)
}
for n, e in enumerate([1.6e-2, 5.0e-3, 1.6e-3, 3.4e-4], 1):
    CASES[f"A={n}"] = ([1], [k / (3 * n) - 1 for k in range(1, n + 1)], e)


def binned(bins):
    return ot.PiecewiseConstantKernel([0.19 * k for k in range(bins + 1)], [1, 1] + [0] * (bins - 2))


@torch.no_grad()
def observe(case, truth, grid=GRID, stretch=1):
    widths, thresholds, _ = CASES[case]
    thresholds = [stretch * (a + 1) - 1 for a in thresholds] if case[0] == "A" else thresholds
    shares = grid.cdf(ot.ForwardSolver(truth, grid)([grid.uniform(-b, b) for b in widths], TIMES), thresholds)
    return ot.Observations.from_shares(
        shares, TIMES, thresholds, initial=[GRID.uniform(-b, b) for b in widths], grid=GRID
    )


def train(data, truth, seed, method, gain=1.0, logger=None):
    """The loss and the relative error before each step and after the last."""
    start = torch.rand(len(truth.values), generator=torch.Generator().manual_seed(seed))
    kernel = ot.PiecewiseConstantKernel(truth.edges, start)
    if method == "Gauss-Newton":
        result = ot.fit(data, kernel, starts=1, max_iterations=STEPS, callbacks=[logger] if logger else [])
        return np.array([[result.loss, ot.relative_error(result.kernel, truth)]])
    solver, history = ot.ForwardSolver(kernel, GRID, max_steps=2000), []
    optimizer = ot.AdaptiveProjectedGradient(kernel.parameters(), spectral=method == "spectral")
    for step in range(STEPS + 1):
        optimizer.zero_grad()
        try:
            loss = (
                0.5 * (GRID.cdf(solver(data.initial, TIMES), data.thresholds) - data.shares).square().mean()
            )
        except ot.RunTooLargeError:  # α has doubled until θ is too fast to solve for
            return np.array([*history, (np.inf, np.inf)])
        history.append((loss.item(), ot.relative_error(kernel, truth)))
        if logger:
            logger.log(step, loss, kernel, alpha=optimizer.param_groups[0]["lr"])
        (gain * loss).backward()
        optimizer.step()
    return np.array(history)


def cell(histories):
    errors = [history[-1, 1] for history in histories]
    return f"{np.median(errors):.1e} ({min(errors):.0e} to {max(errors):.0e})"


def table(title, source, grid, log):
    truth, methods, runs = binned(11), ["as printed", "spectral", "Gauss-Newton"], {}
    print(f"\n{title}\n| case | paper | {' | '.join(methods)} |\n" + "| --- " * 5 + "|")
    for case in CASES:
        data = observe(case, source, grid)
        for method in methods:
            folder, hparams = options.out / f"{case} {method}", {"case": case, "optimizer": method}
            with ot.TensorBoardLogger(folder, truth, figure_every=500, hparams=hparams) as logger:
                watched = log and (case == "F=4" or not options.quick)
                first = train(data, truth, 0, method, logger=logger if watched else None)
            runs[case, method] = [first, *(train(data, truth, seed, method) for seed in range(1, STARTS))]
        print(
            f"| {case} | {CASES[case][2]:.1e} | {' | '.join(cell(runs[case, m]) for m in methods)} |",
            flush=True,
        )
    return runs


def draw(runs):
    colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]
    for number, family in enumerate("FA", 1):
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        for column, ax in enumerate(figure.subplots(1, 2)):
            for n, colour in enumerate(colours, 1):
                for method, style in (("as printed", "--"), ("spectral", "-")):
                    curve = runs[f"{family}={n}", method][0][:, column]
                    ax.semilogy(curve, style, color=colour, lw=1, label=f"|{family}| = {n}, {method}")
            ax.set(xlabel="iteration", ylabel=["loss", "relative error"][column])
        figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", fontsize=8)
        figure.savefig(options.out / f"figure{number}.png", dpi=130)
    ax = Figure(figsize=(7, 4), layout="constrained").add_subplot(yscale="log", xticks=[1, 2, 3, 4])
    for family, style in (("F", "o-"), ("A", "s--")):
        cases = [f"{family}={n}" for n in (1, 2, 3, 4)]
        ax.plot(
            [1, 2, 3, 4], [CASES[case][2] for case in cases], style, color="k", label=f"|{family}|, the paper"
        )
        for method, colour in zip(("as printed", "spectral", "Gauss-Newton"), colours):
            medians = [np.median([history[-1, 1] for history in runs[case, method]]) for case in cases]
            ax.plot([1, 2, 3, 4], medians, style, color=colour, label=f"|{family}|, {method}")
    ax.set(xlabel="|F| or |A|", ylabel="median relative error")
    ax.figure.legend(loc="outside right center", fontsize=8)
    ax.figure.savefig(options.out / "figure3.png", dpi=130)


if options.readings:
    # Bins of θ; a factor on the gradient (1/d_r, a sum over times, or both); thresholds twice as far apart.
    print("| bins | gain | " + " | ".join(CASES) + " |\n" + "| --- " * 10 + "|")
    for bins, gain in [(11, 1 / 0.19), (11, 101), (5, 1), (5, 101), (5, 101 / 0.19), (3, 101)]:
        truth = binned(bins)
        runs = [
            [train(observe(c, truth, stretch=2), truth, s, "as printed", gain) for s in range(3)]
            for c in CASES
        ]
        medians = (f"{np.median([history[-1, 1] for history in run]):.0e}" for run in runs)
        print(f"| {bins} | {gain:.0f} | {' | '.join(medians)} |", flush=True)
elif options.settling:
    truth = binned(11)
    print("| seed | lowest loss | highest after one under 1e-20 |\n" + "| --- " * 3 + "|")
    for seed in range(1 if options.quick else 20):
        losses = train(observe("F=4", truth), truth, seed, "spectral")[:, 0]
        later = losses[np.minimum.accumulate(losses) < 1e-20]
        print(f"| {seed} | {losses.min():.0e} | {f'{later.max():.0e}' if len(later) else ''} |", flush=True)
else:
    draw(table("Data from the binned kernel", binned(11), GRID, log=True))
    table(
        "Data from the sharp kernel on 400 cells",
        ot.ConfidenceBoundKernel(0.36),
        ot.Grid(-1, 1, 400),
        log=False,
    )
