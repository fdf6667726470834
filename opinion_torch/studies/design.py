"""Which populations, times and thresholds to measure, judged by the Fisher information before any fit."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.derivatives import check_constant
from .._support.devices import on_host, with_plain_torch_state
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor
from ..dynamics.linearize import linearize
from ..dynamics.solver import ForwardSolver
from ..grid import Grid, as_density
from ..kernels.base import check_single
from ..kernels.common import BaseKernel
from ..kernels.piecewise import PiecewiseConstantKernel, is_binned
from .inference.densities import answer_shares
from .inference.likelihoods.multinomial import padded_chances
from .inference.response import NUDGE, Response, View

Choice = list[list[int]]  # indices of populations, times and thresholds


@dataclass(frozen=True, kw_only=True)
class Design:
    """A planned survey.

    Attributes:
        populations: indices into the candidate densities.
        times, thresholds: those chosen.
        expected_error: the root-mean-square ‖Θ − Θ*‖ / ‖Θ*‖, averaged over the plausible kernels.
            It is infinite if the survey cannot see some bin.
    """

    populations: list[int]
    times: list[float]
    thresholds: list[float]
    expected_error: float


@on_host
def plausible_kernels(
    edges: ArrayLike, rate: float, *, count: int = 16, seed: int = 0
) -> list[PiecewiseConstantKernel]:
    """Kernels that fall with distance, from gently to sharply, with peaks from half to twice `rate`."""
    ends = PiecewiseConstantKernel(edges).edges.numpy(force=True)
    if not 0 < rate < math.inf or count < 1:
        raise InputError(f"rate and count must be positive, not {rate} and {count}.")
    middles, rng = (ends[1:] + ends[:-1]) / (2 * ends[-1]), np.random.default_rng(seed)
    shapes = [np.exp(-((middles / rng.uniform(0.2, 1)) ** rng.uniform(1, 4))) for _ in range(count)]
    return [
        PiecewiseConstantKernel(ends, rate * 2 ** rng.uniform(-1, 1) * shape / shape[0]) for shape in shapes
    ]


@with_plain_torch_state
def design_survey(
    kernels: Sequence[PiecewiseConstantKernel],
    f0: ArrayLike,
    times: ArrayLike,
    thresholds: ArrayLike,
    *,
    grid: Grid,
    size: float,
    first_wave_size: float | None = None,
    response_noise: float = 0.0,
    max_populations: int | None = None,
    max_waves: int | None = None,
    max_thresholds: int | None = None,
) -> Design:
    """The best of the candidates within the budget. With no budget, the error to expect from all of them.

    Args:
        kernels: what θ might be, such as `plausible_kernels`. The true one is not needed.
        f0, times, thresholds: the candidates; f0 holds at t = 0 on `grid`.
        size: respondents in each wave of each population.
        first_wave_size: respondents of a wave at t = 0 that measures f0 at all candidate thresholds.
            By default f0 is known exactly, as in the paper.
        response_noise: the SD of the error in each answer. With `first_wave_size` it has to be estimated too.
        max_populations, max_waves, max_thresholds: the budget.
    """
    check_constant("design_survey", f0=f0, times=times, thresholds=thresholds)
    f0 = torch.atleast_2d(as_density(f0, grid, "f0")).detach().cpu()
    times = as_tensor(times, "times").detach().cpu().unique()
    thresholds = as_tensor(thresholds, "thresholds").detach().cpu().unique()
    if not (len(thresholds) and grid.low < thresholds[0] and thresholds[-1] < grid.high):
        raise InputError(f"thresholds must lie inside the scale, between {grid.low:g} and {grid.high:g}.")
    for kernel in kernels:
        if isinstance(kernel, BaseKernel):
            check_single(kernel, "design_survey")
    if not kernels or not all(is_binned(k) and k.values.any() for k in kernels):
        raise InputError(
            "kernels must be binned kernels that are not zero, such as those of plausible_kernels."
        )
    if len({len(kernel.values) for kernel in kernels}) > 1:
        raise InputError("kernels must all have the same number of bins.")
    budget = {"max_populations": max_populations, "max_waves": max_waves, "max_thresholds": max_thresholds}
    for name, value in {"size": size, "first_wave_size": first_wave_size, **budget}.items():
        if value is not None and not 1 <= value < math.inf:
            raise InputError(f"{name} must be at least 1, not {value}.")

    moves = None if first_wave_size is None else _first_wave_errors(f0, thresholds, grid, first_wave_size)
    solvers = [ForwardSolver(deepcopy(kernel), grid).double().cpu().requires_grad_() for kernel in kernels]
    response, bins = Response.given(response_noise, grid.high - grid.low), len(kernels[0].values)
    shares, jacobian = _linearized(solvers, f0, times, thresholds, moves, response)
    before = torch.zeros(len(kernels), len(f0), jacobian.shape[-1], jacobian.shape[-1], dtype=torch.float64)
    if response is None:  # the errors in f0 are scaled to be of unit variance
        before[..., bins + 1 :, bins + 1 :] = torch.eye(jacobian.shape[-1] - bins - 1)
    elif first_wave_size is not None:
        before = _information(
            *_linearized(solvers, f0, 0 * times[:1], thresholds, moves, response), first_wave_size
        )
    norms = torch.stack([kernel.values.detach().double().cpu().norm() for kernel in kernels])

    def error(choice: Choice, prior: float = 1e-4) -> float:
        """A faint prior keeps a blind design finite, so that the search can find its way out of one."""
        rows: tuple = (slice(None), *np.ix_(*choice))
        full = _information(shares[rows], jacobian[rows], size) + before[:, choice[0]]
        # Each population has its own errors in f0, and all share the response noise.
        information = _without(_without(full, bins + 1).sum(1), bins) * norms[:, None, None] ** 2
        return float((1 / (torch.linalg.eigvalsh(information).clamp(min=0) + prior)).sum(-1).sqrt().mean())

    counts = (len(f0), len(times), len(thresholds))
    choice = _exchange(
        error, counts, [min(limit or count, count) for limit, count in zip(budget.values(), counts)]
    )
    expected = error(choice, prior=1e-300)
    return Design(
        populations=choice[0],
        times=times[choice[1]].tolist(),
        thresholds=thresholds[choice[2]].tolist(),
        expected_error=expected if expected < 1e5 else math.inf,
    )


def _first_wave_errors(f0: Tensor, thresholds: Tensor, grid: Grid, size: float) -> Tensor:
    """(answers, populations, cells): changes to f0 whose sum, with unit normal weights, is multinomial noise."""
    each_cell = torch.eye(grid.cells, dtype=torch.float64) / grid.dx
    within = answer_shares(grid.cdf(each_cell, thresholds)).T[:, None]
    chances = (within * f0).sum(-1, keepdim=True) * grid.dx
    return (within - chances) * f0 / (size * chances.clamp(min=1e-12)).sqrt()


@torch.no_grad()
def _linearized(
    solvers: list[ForwardSolver],
    f0: Tensor,
    times: Tensor,
    thresholds: Tensor,
    moves: Tensor | None,
    response: Response | None,
) -> tuple[Tensor, Tensor]:
    """For each kernel the shares, and their derivatives in the bins, in an unknown noise and along `moves`."""
    grid, cuts = solvers[0].grid, thresholds.expand(len(f0), -1)
    runs = [
        linearize(solver, f0, times, View(grid, cuts, response).shares, f0_directions=moves)
        for solver in solvers
    ]
    shares, jacobian = (torch.stack(part) for part in zip(*runs))
    in_noise, bins = torch.zeros_like(shares), jacobian.shape[-1] - (0 if moves is None else len(moves))
    if response is not None and moves is not None:
        noisier = View(grid, cuts, Response((1 + NUDGE) * response.variance.item()))
        in_noise = (torch.stack([noisier.shares(solver(f0, times)) for solver in solvers]) - shares) / NUDGE
    return shares, torch.cat([jacobian[..., :bins], in_noise[..., None], jacobian[..., bins:]], dim=-1)


def _information(shares: Tensor, jacobian: Tensor, size: float) -> Tensor:
    """(kernels, populations, columns, columns), for multinomial counts."""
    scores = answer_shares(jacobian.mT, total=0).mT * (size / padded_chances(shares, size)).sqrt()[..., None]
    return scores.flatten(2, 3).mT @ scores.flatten(2, 3)


def _without(information: Tensor, kept: int) -> Tensor:
    """What is left of it for the first columns when the others are unknown."""
    shared, unknown = information[..., :kept, kept:], information[..., kept:, kept:]
    faint = 1e-9 * torch.eye(unknown.shape[-1], dtype=unknown.dtype)
    return information[..., :kept, :kept] - shared @ torch.linalg.solve(unknown + faint, shared.mT)


def _exchange(error: Callable[[Choice], float], counts: Sequence[int], budget: list[int]) -> Choice:
    """From an even spread, swap in one candidate at a time for as long as that lowers the error."""
    choice = [
        ((np.arange(take) + 0.5) * count / take).astype(int).tolist() for count, take in zip(counts, budget)
    ]
    best, improved = error(choice), True
    while improved:
        improved = False
        for axis, count in enumerate(counts):
            for old in choice[axis]:
                kept = [index for index in choice[axis] if index != old]
                swaps = [sorted([*kept, new]) for new in range(count) if new not in choice[axis]]
                for trial in [[*choice[:axis], swap, *choice[axis + 1 :]] for swap in swaps]:
                    if (value := error(trial)) < best * (1 - 1e-9):
                        best, choice, improved = value, trial, True
    return choice
