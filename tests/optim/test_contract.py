"""What our optimizers owe a loop that is written for torch's."""

import math

import pytest
import torch
from torch.optim import lr_scheduler

import opinion_torch as ot


def parameter(*values):
    return torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))


def moves(kind, schedule):
    """The second step on a quadratic, with the scheduler stepped once before it."""
    x, slopes = parameter(1, 2), torch.tensor([1.0, 3.0])
    optimizer = ot.GaussNewton([x]) if kind == "newton" else ot.AdaptiveProjectedGradient([x], spectral=True)
    advance = schedule(optimizer)
    for _ in range(2):
        before, x.grad = x.detach().clone(), (slopes**2 * (x - 5)).detach()
        optimizer.step(lambda: slopes * (x - 5))
        advance()
    return x.detach() - before


@pytest.mark.parametrize("kind", ["newton", "spectral"])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.ExponentialLR(o, 0.25).step,
        lambda o: lr_scheduler.LambdaLR(o, lambda step: 0.25**step).step,
        lambda o: lambda: o.param_groups[0].update(lr=o.param_groups[0]["lr"] / 4),
    ],
)
def test_a_scheduler_scales_the_step(kind, schedule):
    plain = moves(kind, lambda optimizer: lambda: None)
    assert plain.all()
    assert torch.allclose(moves(kind, schedule), plain / 4)


def test_algorithm_1_and_fit_say_that_they_do_not_follow_a_scheduler(small):
    kernel = ot.PiecewiseConstantKernel([0, 2])
    optimizer = ot.AdaptiveProjectedGradient(kernel.parameters())
    lr_scheduler.StepLR(optimizer, 1)
    kernel.values.sum().backward()
    with pytest.warns(UserWarning, match="undoes a scheduler"):
        optimizer.step()
    with pytest.warns(UserWarning) as caught:
        ot.fit(small(), kernel, optimizer=optimizer, max_iterations=1)
    assert any("scheduler has no effect" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="one torch optimizer"):
        ot.fit(small(), kernel, optimizer=lambda params: lr_scheduler.StepLR(torch.optim.SGD(params), 1))


def test_gauss_newton_loads_a_state_without_lr():
    x = parameter(1)
    optimizer = ot.GaussNewton([x])
    state = optimizer.state_dict()
    del state["param_groups"][0]["lr"]
    optimizer.load_state_dict(state)
    assert optimizer.step(lambda: x - 2) < 0.1


def test_gauss_newton_works_in_inference_mode():
    x = parameter(1)
    optimizer = ot.GaussNewton([x])
    with torch.inference_mode():
        while optimizer.status == "running":
            optimizer.step(lambda: x**2 - 2)
    assert x.item() == pytest.approx(math.sqrt(2))


@pytest.mark.filterwarnings("error")
def test_gauss_newton_tells_a_lost_derivative_from_an_unused_parameter():
    x, y = parameter(1), parameter(1)
    with pytest.raises(ValueError, match="no derivative in any"):
        ot.GaussNewton([x, y]).step(lambda: (x + y).detach())
    with pytest.warns(UserWarning, match="not fitted"):
        ot.GaussNewton([x, y]).step(lambda: x + y.detach() - 5)
    ot.GaussNewton([x, y]).step(lambda: x - 5)
    assert y.item() == 1
