"""Each extra term against its closed form at θ = 0."""

import math

import numpy as np
import pytest
import torch

import opinion_torch as ot

GRID = ot.Grid(0, 1, 100)
ZERO = ot.PiecewiseConstantKernel([0, 1], [0])
pytestmark = pytest.mark.parametrize("backend", ["torch", "fused"])


@torch.no_grad()
def run(term, f0, time, backend, **options):
    return ot.ForwardSolver(ZERO, GRID, terms=[term], backend=backend, max_step=0.05)(f0, [time], **options)[
        0
    ]


def test_resets_relax_exponentially_to_the_base(backend):
    f0, base = GRID.uniform(0, 0.3), GRID.uniform(0.5, 1)
    expected = base + (f0 - base) * math.exp(-0.7 * 2)
    assert torch.allclose(run(ot.Resets(0.7, base=[0, 0, 5, 5]), f0, 2, backend), expected, atol=1e-7)
    assert torch.allclose(run(ot.Resets(0.7), f0, 2, backend, base=base), expected, atol=1e-7)
    assert torch.allclose(run(ot.Resets(0.7), f0, 2, backend), f0)


def test_diffusion_damps_a_cosine(backend):
    wave = 0.5 * torch.cos(math.pi * GRID.centers)
    expected = 1 + wave * math.exp(-0.02 * math.pi**2)
    assert torch.allclose(run(ot.Diffusion(0.02), 1 + wave, 1, backend), expected, atol=1e-5)


@pytest.mark.parametrize("velocity", [0.1, -0.1])
def test_drift_moves_the_mean_and_gathers_at_the_end(velocity, backend):
    f0 = GRID.uniform(0.45, 0.55)
    f = run(ot.Drift(velocity), f0, 1, backend)
    assert GRID.mean(f) == pytest.approx(0.5 + velocity, abs=1e-9)
    assert GRID.variance(f) - GRID.variance(f0) == pytest.approx(abs(velocity) * GRID.dx, abs=1e-9)
    assert run(ot.Drift(velocity), f0, 15, backend)[-1 if velocity > 0 else 0] * GRID.dx == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
@torch.no_grad()
def test_together_they_keep_mass_and_sign(seed, backend):
    rng, grid = np.random.default_rng(seed), ot.Grid(0, 1, 24)
    terms = [
        ot.Resets(rng.random() * (seed % 2)),
        ot.Diffusion(0.02 * rng.random() ** 3),
        ot.Drift(rng.normal()),
    ]
    solver = ot.ForwardSolver(
        ot.ConfidenceBoundKernel(rng.random(), 3 * rng.random()), grid, terms=terms, backend=backend
    )
    f = solver(torch.eye(24)[::5] * 24, [0.01, 0.2, 0.75])
    assert (f.sum(-1) * grid.dx - 1).abs().max() < 1e-12
    assert f.min() >= 0


def test_terms_at_zero_leave_the_paper_s_model(backend):
    kernel, terms = ot.ConfidenceBoundKernel(0.3), [ot.Resets(), ot.Diffusion(), ot.Drift()]
    runs = [
        ot.ForwardSolver(kernel, GRID, terms=each, backend=backend)(GRID.uniform(), [1])
        for each in ([], terms)
    ]
    assert torch.equal(*runs)


@pytest.mark.parametrize("position", [0.005, 0.3, 0.425, 0.8137])
def test_an_anchor_relaxes_the_mean_exponentially(position, backend):
    f0 = GRID.normalize(np.random.default_rng(0).random(100) ** 8)
    f = run(ot.Anchor(0.6, position), f0, 1.5, backend)
    assert abs(GRID.mean(f) - position - (GRID.mean(f0) - position) * math.exp(-0.9)) < 1e-10
    assert f.sum() * GRID.dx == pytest.approx(1, abs=1e-12)
    assert f.min() >= 0


def test_an_anchor_blurs_as_little_as_whole_hops_can(backend):
    """Each person's distance in cells is then binomial, and otherwise it would shrink with no spread."""
    f, kept = run(ot.Anchor(0.5, 0.205), GRID.uniform(0.8, 0.81), 1, backend), math.exp(-0.5)
    assert GRID.variance(f) == pytest.approx(60 * kept * (1 - kept) * GRID.dx**2, rel=1e-6)


def test_an_anchor_beyond_the_axis_gathers_everyone_at_the_end(backend):
    assert run(ot.Anchor(1, 1.5), GRID.uniform(), 2.5, backend)[-1] * GRID.dx == pytest.approx(1)
