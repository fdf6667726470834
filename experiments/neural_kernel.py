"""A neural kernel recovers a smooth and a two-humped θ from data made on a twice finer grid."""

import argparse
import time
from pathlib import Path

import torch

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--seed", type=int, default=0, help="for the network's first weights")
parser.add_argument("--out", type=Path, default=Path("runs/neural"))
options = parser.parse_args()


class Smooth(ot.Kernel):
    def forward(self, r):
        return torch.exp(-((r / 0.6) ** 2))


class TwoHumps(ot.Kernel):
    def forward(self, r):
        return torch.exp(-(((r - 0.35) / 0.2) ** 2)) + 0.6 * torch.exp(-(((r - 1.1) / 0.25) ** 2))


def populations(grid):
    """A narrow peak shows short distances, and camps at the two ends show long ones."""
    camps = [([0.1], 0.06), ([-0.2, 0.25], 0.12), ([-0.5, 0.45], 0.15), ([-0.9, 0.85], 0.2), ([0.0], 1.0)]
    return [
        grid.normalize(sum(torch.exp(-0.5 * ((grid.centers - x) / width) ** 2) for x in places))
        for places, width in camps
    ]


fine, grid = ot.Grid(-1, 1, 400), ot.Grid(-1, 1, 200)
times, thresholds = [0.4, 0.8, 1.6, 3.0], [k / 25 for k in range(-24, 25)]

for name, truth in (("smooth", Smooth()), ("two-humps", TwoHumps())):
    shares = fine.cdf(ot.ForwardSolver(truth, fine)(populations(fine), times), thresholds)
    f0 = [density.reshape(-1, 2).mean(1) for density in populations(fine)]
    data = ot.Observations.from_shares(shares, times, thresholds, initial=f0, grid=grid)

    torch.manual_seed(options.seed)
    began, logger = time.perf_counter(), ot.TensorBoardLogger(options.out / name, truth)
    # Without a penalty the network fits the coarser grid's error with a spike at the shortest distances.
    result = ot.fit(
        data,
        ot.NeuralKernel(),
        penalty="smooth",
        strength=3e-5,
        max_iterations=2 if options.quick else None,
        callbacks=[logger],
    )
    error = ot.relative_error(result.kernel, truth, max_distance=2)
    print(
        f"{name}: L2 error {error:.2%} after {len(result.losses)} steps and {time.perf_counter() - began:.0f} s"
    )
    ot.plot_kernel(result, truth=truth).figure.savefig(options.out / f"{name}.png", dpi=130)
