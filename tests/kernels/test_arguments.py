"""A kernel or term follows the user's own parameter, and is independent of another kernel's."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn

import opinion_torch as ot

GRID, EDGES = ot.Grid(0, 1, 8), [0, 0.4, 1]


def bins(values):
    return ot.PiecewiseConstantKernel(EDGES, values)


def solver(kernel, *terms):
    return ot.ForwardSolver(kernel, GRID, terms=terms)


def loss(model):
    return GRID.variance(model(GRID.uniform(0.1, 0.8), [0.3])).sum()


def parameter(*values, dtype=torch.float64):
    return nn.Parameter(torch.tensor(values, dtype=dtype))


def train(parameters, model):
    optimizer = torch.optim.SGD(parameters, lr=0.2)
    for _ in range(3):
        optimizer.zero_grad()
        loss(model()).backward()
        optimizer.step()


class Doubled(ot.PiecewiseConstantKernel):
    def forward(self, r):
        return super().forward(r) + self.values[0]


BUILDERS = {
    "values": lambda x: solver(bins(x)),
    "list": lambda x: solver(bins([x[1], 0.3])),
    "edges": lambda x: solver(ot.PiecewiseConstantKernel([0, *x], [0.9, 0.3])),
    "subclass": lambda x: solver(Doubled(EDGES, x)),
    "bound": lambda x: solver(ot.ConfidenceBoundKernel(*x)),
    "power": lambda x: solver(ot.PowerLawKernel(x[:1], scale=x[1])),
    "terms": lambda x: solver(bins([1, 1]), ot.Anchor(*x), ot.Resets(x[0], [x[1], 1, 2])),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", BUILDERS)
def test_a_module_built_once_trains_a_parameter_as_one_built_in_each_step(name, dtype):
    once, anew = parameter(0.3, 0.7, dtype=dtype), parameter(0.3, 0.7, dtype=dtype)
    model = BUILDERS[name](once)
    with warnings.catch_warnings(action="error"):
        train([once], lambda: model)
    train([anew], lambda: BUILDERS[name](anew))
    assert once.grad.any()
    assert torch.allclose(once, anew, rtol=1e-6, atol=0)
    assert loss(model).item() == pytest.approx(loss(BUILDERS[name](once.detach())).item(), rel=1e-12)


@pytest.mark.parametrize(
    "read",
    [
        lambda kernel: kernel.values,
        lambda kernel: kernel.state_dict()["values"],
        lambda kernel: copy.deepcopy(kernel).values,
        lambda kernel: pickle.loads(pickle.dumps(kernel)).values,
        lambda kernel: torch.func.vmap(kernel)(torch.tensor([0.1, 0.5])),
    ],
)
def test_every_view_of_a_kernel_shows_the_last_step(read):
    theta = parameter(0.3, 0.7)
    kernel = bins(theta)
    theta.detach().mul_(2)
    assert read(kernel).tolist() == [0.6, 1.4]


def test_projection_bounds_the_parameter_that_is_followed():
    theta = parameter(0.3, 0.7)
    model = solver(bins(theta))
    theta.detach()[0] = -1
    model.project_()
    loss(model).backward()
    assert theta.tolist() == model.kernel.values.tolist() == [0, 0.7]
    assert theta.grad.all()


def test_gauss_newton_fits_a_parameter_through_a_kernel():
    theta = parameter(0.3, 0.7)
    kernel, optimizer = bins(theta), ot.GaussNewton([theta])
    for _ in range(10):
        optimizer.step(lambda: kernel([0.1, 0.5]) - 2)
    assert theta.tolist() == pytest.approx([2, 2])


def test_a_parameter_is_followed_while_the_kernel_s_others_train():
    bound = parameter(0.3)
    model = solver(ot.ConfidenceBoundKernel(bound))
    train([bound, model.kernel.rate], lambda: model)
    assert model.kernel.bound.item() == bound.item() > 0.3
    assert model.kernel.rate > 1


def test_training_the_copy_leaves_the_parameter_alone_and_says_so():
    theta = parameter(0.3, 0.7)
    model = solver(bins(theta))
    with pytest.warns(UserWarning, match="gets no more gradients"):
        train(model.parameters(), lambda: model)
    assert theta.tolist() == [0.3, 0.7] != model.kernel.values.tolist()


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("trained", [0, 1])
def test_a_kernel_made_from_another_s_values_is_independent_of_it(trained, copied):
    truth = copy.deepcopy(bins([0.3, 0.7])) if copied else bins([0.3, 0.7])
    kernels = [truth, bins(truth.values)]
    with warnings.catch_warnings(action="error"):
        train(kernels[trained].parameters(), lambda: solver(kernels[trained]))
        assert kernels[1 - trained].values.tolist() == [0.3, 0.7] != kernels[trained].values.tolist()
