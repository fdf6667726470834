"""A kernel or term follows the user's own parameter, and is independent of another kernel's."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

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
        lambda kernel: next(nn.Sequential(kernel).parameters()),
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


class Owner(nn.Module):
    """A model that builds its solver once, from a parameter of its own."""

    def __init__(self, name="values", dtype=torch.float64):
        super().__init__()
        self.x, self.name = parameter(0.3, 0.7, dtype=dtype), name
        self.solver = BUILDERS[name](self.x)

    def forward(self):
        return loss(self.solver)

    def check(self, rel=1e-12):
        """Assert that the loss and its gradient are those of a solver that is built now."""
        x = self.x.detach().double().requires_grad_()
        with warnings.catch_warnings(action="error"):
            found, wanted = self(), loss(BUILDERS[self.name](x))
        assert found.item() == pytest.approx(wanted.item(), rel=rel)
        assert torch.allclose(
            torch.autograd.grad(found, self.x)[0].double(), torch.autograd.grad(wanted, x)[0], 1e-3
        )


def saved(module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


COPIES = [copy.deepcopy, saved, lambda module: pickle.loads(pickle.dumps(copy.deepcopy(module)))]


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("name", BUILDERS)
def test_a_copy_of_a_model_is_tied_to_its_own_parameter(name, duplicate):
    model = Owner(name)
    twin = duplicate(model)
    train([twin.x], lambda: twin.solver)
    assert model.x.tolist() == [0.3, 0.7] != twin.x.tolist() and model.x.grad is None
    twin.check()
    model.check()
    model.float().x.detach().mul_(1.1)
    model.check(rel=1e-5)


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_of_the_kernel_alone_is_free(duplicate):
    model = Owner()
    twin = duplicate(model.solver)
    with warnings.catch_warnings(action="error"):
        train(twin.parameters(), lambda: twin)
    assert model.solver.kernel.values.tolist() == [0.3, 0.7] != twin.kernel.values.tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["values", "edges", "terms"])
def test_averaged_models_use_the_average_of_the_parameter(name, dtype):
    model = Owner(name, dtype)
    by_hand, mean = copy.deepcopy(model), AveragedModel(model)
    moving = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.5))
    for _ in range(3):
        train([model.x], lambda: model.solver)
        mean.update_parameters(model)
        moving.update_parameters(model)
        for average, last in zip(by_hand.parameters(), model.parameters()):
            average.detach().lerp_(last.detach(), 0.5)
        for average in (mean.module, moving.module, by_hand):
            average.check()
    assert not mean.module.x.equal(model.x)


def test_stacked_models_have_their_last_steps_and_say_where_gradients_go():
    models = [Owner(), Owner()]
    for model in models:
        model.solver.backend = "torch"
    train([models[1].x], lambda: models[1].solver)
    state, base = torch.func.stack_module_state(models), copy.deepcopy(models[0])
    with pytest.warns(UserWarning, match="functional_call"):
        found = torch.vmap(lambda *state: torch.func.functional_call(base, state, ()))(*state)
    assert found.tolist() == pytest.approx([model().item() for model in models], rel=1e-12)
    base.check()


def test_loading_a_model_keeps_the_tie_and_loading_its_kernel_alone_ends_it():
    model = Owner()
    whole, kernel = copy.deepcopy((model.state_dict(), model.solver.kernel.state_dict()))
    train([model.x], lambda: model.solver)
    model.load_state_dict(whole)
    model.check()
    train([model.x], lambda: model.solver)
    model.solver.kernel.load_state_dict(kernel)
    with pytest.warns(UserWarning, match="gets no more gradients"):
        assert model.solver.kernel.values.tolist() == [0.3, 0.7]
