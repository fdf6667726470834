"""A built-in kernel or term whose `forward` is changed is solved, and differentiated, as it was changed."""

import math
import warnings

import pytest
import torch
from scipy.integrate import quad

import opinion_torch as ot
from opinion_torch.dynamics.linearize import linearize

GRID = ot.Grid(0, 1, 10)
F0 = GRID.normalize([1, 3, 2, 5, 4, 1, 2, 6, 3, 1])[None]
KERNELS = {
    ot.PiecewiseConstantKernel: ([0, 0.33, 0.6], [0.9, 0.3]),
    ot.ConfidenceBoundKernel: (0.33, 0.7),
    ot.PowerLawKernel: (0.5, 0.7),
    ot.NeuralKernel: (),
}
TERMS = {ot.Resets: (0.3,), ot.Diffusion: (0.01,), ot.Drift: (0.1,), ot.Anchor: (0.3, 0.42)}


def subclassed(kind, arguments, change):
    class Changed(kind):
        def forward(self, *inputs):
            return change(self, inputs, super().forward(*inputs))

    return Changed(*arguments)


def hooked(kind, arguments, change):
    module = kind(*arguments)
    module.register_forward_hook(change)
    return module


def patched(kind, arguments, change):
    module = kind(*arguments)
    module.forward = lambda *inputs: change(module, inputs, kind.forward(module, *inputs))
    return module


def assert_jacobian_matches_differences(solver):
    move = (F0.flip(1) - F0)[None]

    def shares(f0=F0):
        return GRID.cdf(solver(f0, [0.3]), [0.25, 0.6]).detach()

    columns = []
    for entry in (entry for parameter in solver.parameters() for entry in parameter.detach().view(-1)):
        entry += 1e-6
        above = shares()
        entry -= 2e-6
        columns.append((above - shares()) / 2e-6)
        entry += 1e-6
    columns.append((shares(F0 + 1e-6 * move[0]) - shares(F0 - 1e-6 * move[0])) / 2e-6)
    found = linearize(solver, F0, [0.3], [0.25, 0.6], f0_directions=move, base_directions=move)[1]
    assert torch.allclose(found, torch.stack(columns, -1), rtol=0, atol=1e-7)


@pytest.mark.parametrize("way", [subclassed, hooked, patched])
@pytest.mark.parametrize("kind", KERNELS)
def test_a_changed_kernel_is_solved_as_changed(kind, way):
    kernel = way(kind, KERNELS[kind], lambda _, inputs, theta: theta * torch.exp(-inputs[0]) + 0.1)

    def integral(weight, low, high):
        jumps = [r for r in (0.33, 0.6, (low + high) / 2) if low < r < high]
        return quad(lambda r: kernel(r).item() * weight(r), low, high, points=jumps)[0]

    assert kernel.support == math.inf
    for d in (3, 8):
        hat = integral(lambda r, d=d: 1 - abs(10 * r - d), (d - 1) / 10, (d + 1) / 10)
        assert kernel.weights(GRID)[d].item() == pytest.approx(10 * hat, abs=1e-8)
    assert kernel.averages([0.2, 0.9]).item() == pytest.approx(
        integral(lambda r: 1 / 0.7, 0.2, 0.9), rel=1e-5
    )
    assert_jacobian_matches_differences(ot.ForwardSolver(kernel, GRID))


@pytest.mark.parametrize("bound", [0.01, math.nextafter(0.5, 0), 0.5, math.nextafter(0.5, 1), 0.53, 2.0])
def test_a_hook_that_only_watches_keeps_the_derivative_in_the_bound(bound):
    def outputs(kernel):
        weights = kernel.weights(GRID)
        gradients = torch.autograd.grad(weights @ F0[0], [kernel.bound, kernel.rate])
        return torch.cat([weights, kernel.averages([0, 0.3, 1]), torch.stack(gradients)])

    with warnings.catch_warnings(action="error"):
        found = outputs(hooked(ot.ConfidenceBoundKernel, (bound, 0.7), lambda *_: None))
    assert torch.allclose(found, outputs(ot.ConfidenceBoundKernel(bound, 0.7)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_jump_that_is_moved_off_the_bound_is_used_and_warns(factor):
    kernel = ot.ConfidenceBoundKernel(0.4)
    kernel.register_forward_pre_hook(lambda _, inputs: inputs[0] / factor)
    with pytest.warns(UserWarning, match="no derivative in the bound"):
        assert torch.allclose(kernel.weights(GRID), ot.ConfidenceBoundKernel(0.4 * factor).weights(GRID))


def test_the_error_of_a_changed_kernel_is_not_that_of_its_values():
    kind = ot.PiecewiseConstantKernel
    halved = subclassed(kind, KERNELS[kind], lambda _, inputs, theta: theta / 2)
    assert ot.relative_error(halved, kind(*KERNELS[kind])) == pytest.approx(0.5)


@pytest.mark.parametrize("way", [subclassed, hooked])
@pytest.mark.parametrize("kind", TERMS)
def test_a_changed_term_is_differentiated_as_changed(kind, way):
    def change(term, inputs, matrix):
        factor = 2 + term.strength + inputs[1][..., 0].mean().square()
        return factor * matrix[0], factor * matrix[1]

    solver = ot.ForwardSolver(ot.PowerLawKernel(), GRID, terms=[way(kind, TERMS[kind], change)])
    assert_jacobian_matches_differences(solver)
