"""The Jacobian of a fit against reverse-mode autograd."""

import numpy as np
import pytest
import torch
from torch.nn.utils import parametrize

import opinion_torch as ot
from opinion_torch.dynamics.linearize import linearize

GRID, TIMES, CUTS = ot.Grid(0, 1, 10), [0.15, 0.3], [0.33, 0.7]
F0 = GRID.normalize(np.random.default_rng(0).random((2, 10)))
pytestmark = pytest.mark.parametrize("backend", ["torch", "auto"])


def assert_matches_autograd(solver):
    parameters = [parameter for parameter in solver.parameters() if parameter.requires_grad]
    shares, jacobian = linearize(solver, F0, TIMES, CUTS)
    expected = GRID.cdf(solver(F0, TIMES), CUTS)
    seeds = torch.from_numpy(np.random.default_rng(1).normal(size=shares.shape))
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(expected, parameters, seeds)])
    assert torch.allclose(shares, expected, rtol=0, atol=1e-13)
    assert torch.allclose(torch.tensordot(seeds, jacobian, 3), gradient, rtol=0, atol=1e-12)
    return jacobian


@pytest.mark.parametrize("frozen", [None, "kernel.rate", "terms.0.rate", "terms.0.position"])
@pytest.mark.parametrize("position", [0.25, 0.62])
def test_columns_are_the_trainable_parameters_in_order(backend, frozen, position):
    terms = [ot.Anchor(0.3, position), ot.Resets(0.2)]
    solver = ot.ForwardSolver(ot.PowerLawKernel(), GRID, terms=terms, backend=backend)
    if frozen:
        solver.get_parameter(frozen).requires_grad_(False)
    assert_matches_autograd(solver)


def test_networks_and_tied_or_parametrized_parameters(backend):
    torch.manual_seed(0)
    anchor, resets, drift = ot.Anchor(0.3, 0.4), ot.Resets(), ot.Drift(0.1)
    resets.rate = anchor.rate
    parametrize.register_parametrization(drift, "velocity", torch.nn.Tanh())
    terms = [anchor, resets, drift]
    assert_matches_autograd(ot.ForwardSolver(ot.NeuralKernel(), GRID, terms=terms, backend=backend))


def test_an_anchor_at_rate_zero_can_leave_it(backend):
    nothing = ot.PiecewiseConstantKernel([0, 1], [0]).requires_grad_(False)
    solver = ot.ForwardSolver(nothing, GRID, terms=[ot.Anchor(0, 0.8)], backend=backend)
    means, slopes = linearize(solver, F0, [0.3], lambda density: GRID.mean(density)[..., None])
    assert torch.allclose(slopes[..., 0], 0.3 * (0.8 - means))
