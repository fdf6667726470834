"""The equation against agents, and against the bifurcations of Ben-Naim, Krapivsky and Redner (2003)."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import opinion_torch as ot


@pytest.mark.parametrize("compromise", [0.5, 0.2])
@torch.no_grad()
def test_agents_approach_the_solver_as_one_over_root_n(compromise):
    kernel, grid, cuts = ot.ConfidenceBoundKernel(0.5, 0.8), ot.Grid(-1, 1, 400), np.linspace(-0.9, 0.9, 19)
    expected = grid.cdf(
        ot.ForwardSolver(kernel, grid, compromise=compromise)(grid.uniform(), [1, 3]), cuts
    ).numpy()

    def error(count, seed):
        opinions = np.random.default_rng([seed, count]).uniform(-1, 1, count)
        waves = ot.simulate_agents(kernel, opinions, [1, 3], compromise=compromise, seed=seed).numpy()
        assert waves.mean(1) == pytest.approx(opinions.mean(), abs=1e-12)
        return np.square((waves[..., None] <= cuts).mean(1) - expected).mean()

    counts = [100, 1000, 10_000, 100_000]
    errors = [np.sqrt(np.mean([error(count, seed) for seed in range(20)])) for count in counts]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


@torch.no_grad()
def clusters(half_width, time=3000):
    """The place of each cluster that a uniform start on [−Δ, Δ] leaves under bound 1."""
    grid = ot.Grid(-half_width, half_width, 201)
    mass = (
        ot.ForwardSolver(ot.ConfidenceBoundKernel(1), grid, max_step=0.5)(grid.uniform(), [time])[0].numpy()
        * grid.dx
    )
    labels, count = ndimage.label(mass > 1e-9)
    return [np.average(grid.centers[labels == k], weights=mass[labels == k]) for k in range(1, count + 1)]


@pytest.mark.parametrize(
    ("half_width", "count"), [(0.9, 1), (1.5, 3), (1.8, 3), (1.95, 4), (2.15, 4), (2.4, 5)]
)
def test_cluster_counts(half_width, count):
    assert len(clusters(half_width)) == count


def test_the_central_cluster_splits_within_one_percent_of_1_871():
    below, above = (min(map(abs, clusters(1.871 * factor))) for factor in (0.99, 1.01))
    assert below < 0.05
    assert above > 0.45


@pytest.mark.parametrize(
    ("opinions", "times", "message"),
    [([0], [1], "opinions"), ([0, 1], [2, 1], "times"), ([0, 0.1], [1e12], "max_meetings")],
)
def test_bad_input_names_the_argument(opinions, times, message):
    with pytest.raises(ValueError, match=message):
        ot.simulate_agents(ot.ConfidenceBoundKernel(), opinions, times)


def test_agents_refuse_a_compromise_out_of_range():
    with pytest.raises(ValueError, match="compromise is the fraction"):
        ot.simulate_agents(ot.ConfidenceBoundKernel(), [0, 1], [1], compromise=1.5)
