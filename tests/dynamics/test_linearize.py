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


@pytest.mark.parametrize("frozen", [None, "compromise", "kernel.rate", "terms.0.rate", "terms.0.position"])
def test_columns_are_the_trainable_parameters_in_order(backend, frozen):
    terms = [ot.Anchor(0.3, 0.62 if frozen else GRID.centers[2]), ot.Resets(0.2)]
    compromise = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
    solver = ot.ForwardSolver(ot.PowerLawKernel(), GRID, compromise=compromise, terms=terms, backend=backend)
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


def test_a_parametrized_compromise(backend):
    compromise = torch.nn.Parameter(torch.tensor(0.4, dtype=torch.float64))
    solver = ot.ForwardSolver(ot.PowerLawKernel(), GRID, compromise=compromise, backend=backend)
    assert_matches_autograd(parametrize.register_parametrization(solver, "compromise", torch.nn.Sigmoid()))


def test_the_last_column_is_each_output_s_derivative_in_its_own_time(backend):
    solver, times = ot.ForwardSolver(ot.PowerLawKernel(), GRID, backend=backend), np.array(TIMES)
    later, earlier = (GRID.cdf(solver(F0, times + lag), CUTS) for lag in (1e-5, -1e-5))
    jacobian = linearize(solver, F0, times, CUTS, in_times=True)[1]
    assert torch.allclose(jacobian[..., -1], (later - earlier) / 2e-5, rtol=0, atol=1e-9)


class Flow(ot.Term):
    """A velocity that a network makes of place, height and time."""

    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(3, 40), torch.nn.Tanh(), torch.nn.Linear(40, 1))

    def forward(self, density, time, grid):
        features = torch.stack(torch.broadcast_tensors(grid.centers, density, time), -1)
        flux = 0.1 * self.network(features)[:, :-1, 0].exp() * density[:, :-1]
        return -torch.nn.functional.pad(flux, (1, 1)).diff() / grid.dx


def test_a_term_with_two_hundred_weights_beside_built_in_ones(backend):
    torch.manual_seed(0)
    compromise, terms = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64)), [Flow(), ot.Resets(0.1)]
    solver = ot.ForwardSolver(ot.PowerLawKernel(), GRID, compromise=compromise, terms=terms, backend=backend)
    assert assert_matches_autograd(solver).shape[-1] == 1 + 2 + 201 + 1
