import numpy as np
import people
import pytest
import torch

import opinion_torch as ot
from opinion_torch.dynamics.terms import add_up
from opinion_torch.studies.numerics.one_person import Rates, Revision, generator_of, meeting_rates, propagate

GRID = ot.Grid(0, 10, 20)
ONE, NONE = torch.ones(1).double(), torch.zeros(()).double()


def rates(kernel, compromise, alone=None, redraws=NONE):
    meetings = meeting_rates(kernel.weights(GRID), compromise * ONE[0])
    return Rates(*meetings, torch.zeros(1, 20, 20).double() if alone is None else alone, redraws)


def transitions(*group):
    return propagate(torch.eye(20).double()[None], *group)


@pytest.mark.parametrize("compromise", [0.5, 0.23, 0.8])
def test_transitions_carry_the_density_as_the_solver_does(compromise):
    kernel, f0, revision = ot.ConfidenceBoundKernel(4.2, 0.7), GRID.uniform(1, 8)[None], Revision(0.3, 1.0)
    terms = [ot.Resets(0.2, [1, 3, 2]), ot.Diffusion(0.05), ot.Drift(-0.2), ot.Anchor(0.05, 3)]
    alone = generator_of(*add_up(terms, GRID, f0), GRID.dx) + revision.jumps(GRID)
    chances = transitions(rates(kernel, compromise, alone, 0.4 * ONE[0]), f0 * GRID.dx, ONE, ONE, 10)[0]
    solver = ot.ForwardSolver(kernel, GRID, compromise=compromise, terms=[*terms, revision], max_step=0.1)
    assert torch.allclose(f0 @ chances, solver(f0, [1.0])[0], rtol=0, atol=1e-12)
    assert chances.sum(1).tolist() == pytest.approx([1] * 20)


def test_transitions_match_the_moves_of_agents():
    before, after = people.interacting(
        np.random.default_rng(0), lambda r: 0.6 * (r < 5), 1, 10**6, 2, compromise=0.3
    )[0]
    counts = np.histogram2d(before, after, [GRID.edges.numpy()] * 2)[0]
    chances = transitions(
        rates(ot.ConfidenceBoundKernel(5, 0.6), 0.3), GRID.uniform()[None] * GRID.dx, ONE, ONE, 4
    )[0]
    assert chances.detach().numpy() == pytest.approx(counts / counts.sum(1, keepdims=True), abs=0.012)


def test_one_of_two_people_meets_the_other_at_the_full_rate():
    share = torch.zeros(1, 20).double().index_fill(1, torch.tensor([2, 16]), 0.5)
    chances = transitions(
        rates(ot.PiecewiseConstantKernel([0, 10], [0.7]), 0.5), share, 2 * ONE, 1e-5 * ONE, 1
    )
    assert chances[0, 2, 9].item() == pytest.approx(2 * 0.7 * 1e-5, rel=1e-3)
