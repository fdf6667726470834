"""Every public function has the derivative that finite differences give, in both modes, or says that it has none."""

import copy
import pickle

import pytest
import torch
from torch.autograd import forward_ad, gradcheck

import opinion_torch as ot
from opinion_torch.dynamics.linearize import linearize

GRID, EDGES = ot.Grid(0, 1, 8), [0, 0.4, 1]
F0 = GRID.normalize([1, 3, 2, 5, 4, 1, 2, 6])


def bins(values=(0.9, 0.3)):
    return ot.PiecewiseConstantKernel(EDGES, values)


def solver(kernel=None, *terms):
    return ot.ForwardSolver(kernel or bins(), GRID, terms=terms)


def run(*parts):
    return solver(*parts)(F0, [0.3])


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


# Multiples of 0.125 lie on the edges of cells.
FUNCTIONS = {
    "values": (lambda x: run(bins(x.exp())), [0.1, -0.5]),
    "values in a list": (lambda x: run(bins([x[0], 0.3])), [0.5]),
    "edges": (lambda x: run(ot.PiecewiseConstantKernel([0, *x], [0.9, 0.3])), [0.375, 0.8]),
    "bound": (lambda x: run(ot.ConfidenceBoundKernel(*x)), [0.5, 0.7]),
    "power": (lambda x: run(ot.PowerLawKernel(x[0], x[1], scale=x[2])), [0.5, 0.7, 0.3]),
    "terms": (
        lambda x: run(None, ot.Diffusion(x[0]), ot.Drift(x[1]), ot.Anchor(x[2], x[3])),
        [0.01, -0.1, 0.2, 0.4],
    ),
    "resets": (lambda x: run(None, ot.Resets(x[0], x[1:])), [0.3, 1, 2, 4]),
    "cdf": (lambda x: GRID.cdf(F0, x), [0.25, 0.3, 0.625]),
    "uniform": (lambda x: GRID.uniform(*x), [0.25, 0.7]),
    "averages": (lambda x: bins().averages(x), [0.1, 0.4, 0.9]),
    "averages at the bound": (lambda x: ot.ConfidenceBoundKernel(x[0]).averages(EDGES), [0.4]),
    "two_blocks": (lambda x: ot.two_blocks(GRID, *x), [0.5, 0.5, 0.125]),
    "initial_rates": (lambda x: ot.initial_rates(solver(bins(x[:2])), F0, x[2:]), [0.9, 0.3, 0.5]),
    "from two blocks": (
        lambda x: ot.kernel_from_two_blocks(x[:2], x[2:]).weights(GRID),
        [0.2, 0.5, 0.3, 0.1],
    ),
    "from uniform": (
        lambda x: ot.kernel_from_uniform([0, 1, 2, 3], x).weights(ot.Grid(0, 4, 4)),
        [0, 0.1, 0.5, 0],
    ),
    "adjoint": (lambda x: ot.solve_adjoint(solver(), F0, *x, steps=2)[1], [0.5, 0.3]),
    "frechet": (
        lambda x: ot.frechet_derivative(solver(bins(x[:2])), F0, 0.5, x[2], steps=2)[1],
        [0.9, 0.3, 0.3],
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_modes_match_finite_differences(name):
    function, values = FUNCTIONS[name]
    point, direction = leaf(values), torch.linspace(1, 2, len(values), dtype=torch.float64)
    with torch.no_grad():
        wanted = (function(point + 1e-7 * direction) - function(point - 1e-7 * direction)) / 2e-7
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(
                function(forward_ad.make_dual(point.detach(), direction))
            ).tangent
    assert wanted.abs().max() > 1e-3
    assert torch.allclose(tangent, wanted, atol=1e-5)
    assert torch.allclose(torch.func.jvp(function, (point.detach(),), (direction,))[1], wanted, atol=1e-5)
    assert torch.allclose(torch.func.jacrev(function)(point.detach()) @ direction, wanted, atol=1e-5)
    assert gradcheck(function, point, eps=1e-7, fast_mode=True)


def test_a_kernel_made_from_another_s_values_trains_and_copies_on_its_own():
    first = bins()
    second = bins(first.values.square())
    for other in (copy.deepcopy(second), pickle.loads(pickle.dumps(second))):
        assert other.values.equal(second.values)
    optimizer = torch.optim.SGD(second.parameters(), lr=0.1)
    for step in range(2):
        first.zero_grad()
        GRID.variance(run(second)).sum().backward()
        optimizer.step()
        assert (first.values.grad is None) == (step == 1)


def test_results_that_are_only_plotted_have_no_graph():
    assert not ot.frechet_derivative(solver(), run()[0], 0.5, 0.3)[1].requires_grad


@pytest.mark.parametrize(
    "function",
    [
        lambda x: ot.simulate_agents(bins(), x, [0]),
        lambda x: ot.simulate_agents(bins(x), [0, 1], [0]),
        lambda x: ot.Observations.from_shares(x.reshape(2, 1), [0, 1], [0.5], scale=(0, 1)).shares,
        lambda x: ot.simulate_survey(solver(), F0, [0, 1], x, size=5).shares,
        lambda x: ot.Grid(*x).centers,
    ],
)
def test_what_has_no_derivative_says_so(function):
    point = leaf([0.2, 0.6])
    with pytest.warns(UserWarning, match="no derivative"):
        function(point)
    with pytest.raises(ValueError, match="no derivative"):
        torch.func.jvp(function, (point.detach(),), (point.detach(),))
    with pytest.raises(ValueError, match="no derivative"):
        torch.func.jacrev(function)(point.detach())


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_inference_mode_changes_no_jacobian(backend):
    model = ot.ForwardSolver(bins(), GRID, backend=backend)
    wanted = linearize(model, F0[None], [0.3], [0.3])[1]
    with torch.inference_mode():
        found = linearize(model, F0[None].clone(), [0.3], [0.3])[1]
    assert wanted.abs().max() > 1e-3
    assert found.equal(wanted)


def test_data_made_in_inference_mode_can_be_trained_on():
    with torch.inference_mode():
        data = ot.Observations.from_shares([[0.2], [0.1]], [1, 2], [0.3], initial=F0, grid=GRID)
    model = ot.ForwardSolver(bins(), GRID, backend="torch")
    ot.share_loss(model, data).backward()
    assert model.kernel.values.grad.all()


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_forward_over_reverse_gives_the_hessian(backend):
    def variance(x):
        return GRID.variance(ot.ForwardSolver(bins(x), GRID, backend=backend)(F0, [0.3])).sum()

    hessian, point = torch.autograd.functional.hessian, leaf([0.9, 0.3])
    found = hessian(variance, point, vectorize=True, outer_jacobian_strategy="forward-mode")
    assert found.all()
    assert torch.allclose(found, hessian(variance, point), rtol=1e-10, atol=0)
