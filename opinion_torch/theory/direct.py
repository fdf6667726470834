"""The paper's two uniqueness theorems give θ from initial rates of change, with no optimizer.

Both theorems are about people who meet halfway. `initial_rates` holds for any compromise and terms.
"""

import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor
from ..dynamics.reference import right_hand_side
from ..dynamics.solver import ForwardSolver, check_plain
from ..grid import Grid, as_density
from ..kernels.piecewise import PiecewiseConstantKernel


def initial_rates(solver: ForwardSolver, f0: ArrayLike, thresholds: ArrayLike) -> Tensor:
    """Return ∂M(a, t; f0)/∂t at t = 0, as (populations, thresholds): the paper's μ[f0] and ν(a)."""
    check_plain(solver, "initial_rates")
    f0 = as_density(f0, solver.grid, "f0", solver.kernel._like)
    batch = torch.atleast_2d(f0)
    equation = solver._equation(batch)
    if equation.own is not None:
        equation.own.check_start(batch)
    change = right_hand_side(equation, solver.grid.cells)(batch, 0.0)
    return solver.grid.cdf(change.reshape(f0.shape), thresholds)


def two_blocks(grid: Grid, threshold: float, distance: float, width: float) -> Tensor:
    """Return the density of two equal blocks, (a − c − w, a − c) and (a + c − w, a + c), with 2c = `distance`."""
    if not 0 < width <= distance / 2 * (1 + 1e-12):
        raise InputError(
            "width must be positive and at most half the distance, or a block crosses the threshold."
        )
    ends = (threshold - distance / 2, threshold + distance / 2)
    return sum(grid.uniform(end - width, end) for end in ends) / 2  # type: ignore[return-value]


def kernel_from_two_blocks(distances: ArrayLike, rates: ArrayLike) -> PiecewiseConstantKernel:
    """Recover θ from the rates μ[f0] at one threshold, under `two_blocks` at each of the rising `distances`.

    Every meeting halfway between the blocks carries one person across the threshold, so 2μ is the average of θ
    under a hat of half-width w at that distance. Each becomes a bin; noise below zero becomes zero.
    """
    distances, rates = _series(distances, rates, "distances", 2)
    if distances[0] <= 0:
        raise InputError("distances must be positive.")
    last = 1.5 * distances[-1:] - 0.5 * distances[-2]
    edges = torch.cat([torch.zeros_like(last), (distances[1:] + distances[:-1]) / 2, last])
    return PiecewiseConstantKernel(edges, 2 * rates.clip(min=0))


def stability_bound(rate_error: float, width: float, slope: float) -> float:
    """Return the most by which `kernel_from_two_blocks` can miss θ at its distances: 2·rate_error + slope·width/3.

    Args:
        rate_error: the largest error in any μ.
        width: w, of the blocks.
        slope: the steepest slope of θ.
    """
    if not min(rate_error, width, slope) >= 0:
        raise InputError("rate_error, width and slope must not be negative.")
    return 2 * rate_error + slope * width / 3


def kernel_from_uniform(thresholds: ArrayLike, rates: ArrayLike) -> PiecewiseConstantKernel:
    """Recover θ from the rates ν(a) under one uniform f0 of half-width B, if θ = 0 beyond B and people meet halfway.

    `thresholds` run evenly from the middle of f0 to its upper end, both included. With
    U(c) = ∫ (r − c)₊ θ(r) dr, the paper's recursion integrates to U(c) = 2B²·ν(B − c) + U(2c), and θ = U″.
    Noise in ν is therefore amplified by the inverse square of the spacing; values below zero become zero.
    """
    thresholds, rates = _series(thresholds, rates, "thresholds", 4)
    count, reach = len(thresholds) - 1, thresholds[-1] - thresholds[0]
    spacing = reach / count
    if not (thresholds.diff() / spacing - 1).abs().max() <= 1.1e-4:
        raise InputError("thresholds must be evenly spaced, from the middle of f0 to its upper end.")
    integral = [torch.zeros_like(reach)] * (2 * count + 1)
    for k in range(count - 1, 0, -1):
        integral[k] = 2 * reach**2 * rates[count - k] + integral[2 * k]
    values = torch.stack(integral[1 : count + 2]).diff(n=2) / spacing**2
    values = torch.cat([values[:-1], 2 * values[-1:]])  # only half of the last hat lies within B
    edges = [0 * reach, *(spacing * (k + 0.5) for k in range(2, count)), reach]
    return PiecewiseConstantKernel(edges, values.clip(min=0))


def _series(places: ArrayLike, rates: ArrayLike, name: str, fewest: int) -> tuple[Tensor, Tensor]:
    places, rates = as_tensor(places, name).cpu(), as_tensor(rates, "rates").flatten().cpu()
    if places.ndim != 1 or len(places) < fewest or not (places.diff() > 0).all():
        raise InputError(f"{name} must be a rising list of at least {fewest} numbers.")
    if rates.shape != places.shape or not rates.isfinite().all():
        raise InputError(f"rates must hold one finite number for each of the {len(places)} {name}.")
    return places, rates
