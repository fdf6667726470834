import math

import pytest
import torch

import opinion_torch as ot


def step(theta, gradient, **options):
    parameter = torch.nn.Parameter(torch.tensor(theta, dtype=torch.float64))
    optimizer = ot.AdaptiveProjectedGradient([parameter], **options)
    parameter.grad = torch.tensor(gradient, dtype=torch.float64)
    optimizer.step()
    assert parameter.grad.tolist() == gradient
    return parameter.tolist(), optimizer.param_groups[0]["lr"]


# Worked out from the printed algorithm, with α = 0.01, α_min = 0.003 and α_max = 0.05 unless given.
@pytest.mark.parametrize(
    ("theta", "gradient", "options", "after", "alpha"),
    [
        pytest.param([1, 1], [3, 4], {}, [0.97, 0.96], 0.02, id="feasible, norm above 1: step α"),
        pytest.param([1, 1], [0.3, 0.4], {}, [0.994, 0.992], 0.02, id="feasible, norm below 1: step α/norm"),
        pytest.param([1, 1], [3, 4], {"lr": 0.1}, [0.7, 0.6], 0.2, id="feasible: α_max does not apply"),
        pytest.param([0.01, 1], [3, 4], {}, [0.01, 0.98], 0.005, id="blocked: halved α on the rest"),
        pytest.param([0.01, 1], [3, 0.2], {}, [0.01, 0.995], 0.005, id="blocked: halved α over the new norm"),
        pytest.param([0.01, 1], [3, 0.01], {}, [0.01, 0.9995], 0.005, id="blocked: capped at α_max"),
        pytest.param([0.01, 1], [3, 4], {"lr": 0.004}, [0.01, 0.988], 0.003, id="blocked: α_min"),
        pytest.param(
            [0.01, 0.003], [3, 0.2], {}, [0, 0.001], 0.005, id="blocked twice: the clipped first trial"
        ),
        pytest.param([0.01, 1], [3, 0], {}, [0.01, 1], 0.005, id="blocked with nothing left of the gradient"),
        pytest.param([0.5, 0], [0, 0], {}, [0.5, 0], 0.01, id="zero gradient"),
        pytest.param([0, 0], [3, 4], {"nonnegative": False, "lr": 0.04}, [-0.12, -0.16], 0.05, id="no bound"),
        pytest.param([0.5, 0], [0, 0], {"spectral": True}, [0.5, 0], 0.01, id="spectral: zero gradient"),
        pytest.param(
            [1, 1, 0], [3, 4, 9], {"spectral": True}, [0.994, 0.992, 0], 0.01, id="spectral: first step"
        ),
    ],
)
def test_each_branch(theta, gradient, options, after, alpha):
    assert step(theta, gradient, **options) == (pytest.approx(after, abs=1e-15), pytest.approx(alpha))


@pytest.mark.parametrize(("lr_max", "after"), [(10, 0.25), (0.05, 0.94)])
def test_a_spectral_step_solves_a_parabola_unless_it_is_capped(lr_max, after):
    x = torch.nn.Parameter(torch.ones(1, dtype=torch.float64))
    optimizer = ot.AdaptiveProjectedGradient([x], lr_max=lr_max, spectral=True)
    for _ in range(2):
        optimizer.zero_grad()
        (7 * (x - 0.25).square()).sum().backward()
        optimizer.step()
    assert x.item() == pytest.approx(after)


def test_a_nan_gradient_raises():
    with pytest.raises(FloatingPointError, match="NaN"):
        step([1], [math.nan])


@pytest.mark.filterwarnings("ignore:Algorithm 1 halves")
def test_a_scheduler_can_set_alpha():
    x = torch.nn.Parameter(torch.ones(1))
    optimizer = ot.AdaptiveProjectedGradient([x])
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        x.grad = torch.ones(1)
        optimizer.step()
        scheduler.step()
    assert x.item() == pytest.approx(0.97)


@pytest.mark.parametrize("spectral", [False, True])
def test_negative_weights_are_not_set_to_zero_in_silence(spectral):
    with pytest.warns(UserWarning, match="nonnegative=False"):
        step([-1, 1], [1, 1], spectral=spectral)


def spectral_losses(x, optimizer, matrix, target, steps):
    losses = []
    for _ in range(steps):
        shares = torch.sigmoid(matrix @ x.detach())
        x.grad = matrix.T @ ((shares - target) * shares * (1 - shares))
        losses.append(float((shares - target).double().square().sum()))
        optimizer.step()
    return torch.tensor(losses, dtype=torch.float64)


@pytest.mark.parametrize(
    ("dtype", "reached", "left"), [(torch.float64, 1e-20, 1e-12), (torch.float32, 1e-11, 1e-7)]
)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_spectral_steps_stay_at_an_optimum_and_follow_when_it_moves(dtype, reached, left, noise):
    generator = torch.Generator().manual_seed(0)
    for _ in range(4):
        matrix = torch.randn(8, 3, generator=generator, dtype=dtype)
        target = torch.sigmoid(matrix[:, 0]) + noise * torch.randn(8, generator=generator, dtype=dtype)
        x = torch.nn.Parameter(torch.rand(3, generator=generator, dtype=dtype))
        optimizer = ot.AdaptiveProjectedGradient([x], spectral=True)
        losses = spectral_losses(x, optimizer, matrix, target, 300)
        excess = losses - (losses.min() if noise else 0)
        assert excess[(excess < reached).nonzero()[0] :].max() < left
        spectral_losses(x, optimizer, matrix, torch.sigmoid(matrix[:, 1]), 150)
        assert x.tolist() == pytest.approx([0, 1, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("move", "change"), [(0, 0), (1e-17, 1e-30)], ids=["no move", "rounding as curvature"]
)
def test_a_spectral_state_without_a_last_size_loads_and_takes_no_leap(move, change):
    x = torch.nn.Parameter(torch.tensor([1e-12], dtype=torch.float64))
    x.grad = torch.tensor([-1e-16], dtype=torch.float64)
    optimizer = ot.AdaptiveProjectedGradient([x], spectral=True)
    old = {"theta": x.detach() - move, "gradient": x.grad - change, "short_sizes": [0.5], "first_lr": 0.01}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: old}})
    optimizer.step()
    assert 1e-12 < x.item() < 1.001e-12
