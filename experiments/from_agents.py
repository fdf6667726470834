"""Recover a confidence bound from polls of simulated agents: this package's own, or NDlib's."""

import argparse
import random
from pathlib import Path

import numpy as np

import opinion_torch as ot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--ndlib", action="store_true", help='needs pip install ".[ndlib]"')
parser.add_argument("--out", type=Path, default=Path("runs/from_agents"))
options = parser.parse_args()

truth, grid = ot.ConfidenceBoundKernel(bound=0.2, rate=1.0), ot.Grid(0, 1, 100)
times, thresholds = list(range(13)), np.arange(1, 20) / 20
runs, agents = (4 if options.quick else 40), 300


def own_agents(seed):
    return ot.simulate_agents(
        truth, np.random.default_rng([seed, 1]).random(agents), times, seed=seed
    ).numpy()


def ndlib_agents(seed):
    import networkx
    from ndlib.models import ModelConfig, opinions

    random.seed(seed)
    model = opinions.AlgorithmicBiasModel(networkx.complete_graph(agents), seed=seed)
    settings = ModelConfig.Configuration()
    settings.add_model_parameter("epsilon", truth.bound.item())
    settings.add_model_parameter("gamma", 0)
    model.set_initial_status(settings)
    waves = []
    for _ in times:  # the first iteration only reports the start; each later one is a unit of time
        model.iteration()
        waves.append(list(model.status.values()))
    return np.array(waves)


pooled = np.hstack([(ndlib_agents if options.ndlib else own_agents)(seed) for seed in range(runs)])
shares = (pooled[..., None] <= thresholds).mean(1)
data = ot.Observations.from_shares(shares, times, thresholds, initial=grid.uniform(), grid=grid)

result = ot.fit(data, ot.ConfidenceBoundKernel(), callbacks=[ot.TensorBoardLogger(options.out, truth)])
print(f"bound {result.kernel.bound.item():.4f} (true 0.2), rate {result.kernel.rate.item():.3f} (true 1)")
ot.plot_kernel(result, truth=truth).figure.savefig(options.out / "from_agents.png", dpi=100)
