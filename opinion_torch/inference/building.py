"""From a user's options to a `Problem`: which likelihood, which model, and with what settings."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .._devices import choose_device
from .._messages import InputError, option
from ..data.observations import Observations
from ..dynamics.compromise import as_compromise
from ..dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ..dynamics.terms import Diffusion, Drift, LinearTerm, Term
from ..grid import Grid
from ..kernels.base import Kernel
from .clock import Clock
from .likelihoods import Likelihood, ShownOpinions, choose_likelihood
from .likelihoods.runs import from_start
from .model import Model, finer, has_network, named_kernel, named_terms, trainable
from .search.loss import PENALTIES
from .search.methods import Method, OptimizerLike, as_method
from .search.problem import Problem, Settings

FIRST_COMPROMISE = 0.3  # as in most experiments, and away from ½, where shares have no derivative in it


def build_problem(
    data: Observations,
    kernel: Kernel | str,
    *,
    terms: Sequence[Term | str],
    response_noise: float | str | None,
    compromise: float | str | None,
    pace: str | None,
    links: bool | None,
    optimizer: OptimizerLike,
    starts: int | None,
    max_iterations: int | None,
    penalty: str | None,
    strength: float | None,
    seed: int,
    grid: Grid | None,
    device: str | torch.device | None,
    solver_options: dict[str, Any],
) -> tuple[Problem, Method | None]:
    """The problem, and the method if it is not the default. The options are those of `fit`."""
    if not isinstance(data, Observations):
        raise TypeError("data must be Observations. Make them with read_table or Observations.from_shares.")
    if unknown := sorted(solver_options.keys() - SOLVER_OPTIONS):
        raise TypeError(
            f"fit has no option {unknown[0]!r}. Cells go in grid=, and an optimizer's settings in optimizer=."
        )
    _check(starts, max_iterations, penalty, strength, seed)
    made = named_terms(terms, data)
    if (
        links is None
        and not ShownOpinions.suits(data)
        and not all(isinstance(term, LinearTerm) for term in made)
    ):
        links = False  # a user's term does not say who moves where
    data, likelihood = choose_likelihood(data, links)
    given = {"terms": made or None, "response_noise": response_noise, "compromise": compromise, "pace": pace}
    chosen = likelihood.options(data, {name: value for name, value in given.items() if value is not None})
    solver_options = solver_options | {"compromise": _compromise(chosen["compromise"])}
    solver = _solver(data, likelihood, kernel, made, seed, grid, solver_options)
    template = Model(solver, clock=Clock.named(chosen["pace"], data)).copy().double().eval()
    template.solver._offload(None if device is None else choose_device(device))
    template.compromises = likelihood.compromises
    likelihood.complete(template, data, response_noise)
    from_start(template, data)  # refuses a first wave that is no use

    name, method = as_method(optimizer, trainable(solver))
    default = name == "gauss-newton"
    settings = Settings(
        optimizer=name,
        starts=int(starts) if starts else None if default and not has_network(solver) else 1,
        max_iterations=int(max_iterations or (200 if default else 1000)),
        seed=int(seed),
        penalty=penalty,
        strength=float(strength or 0.0),
        strength_chosen=penalty is not None and strength is None,
    )
    return Problem(template, data, likelihood, settings), None if default else method


def _check(
    starts: int | None, max_iterations: int | None, penalty: str | None, strength: float | None, seed: int
) -> None:
    for name, value, least in (
        ("starts", starts, 1),
        ("max_iterations", max_iterations, 1),
        ("seed", seed, 0),
    ):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if penalty not in (None, *PENALTIES):
        raise InputError(f"penalty must be one of {', '.join(PENALTIES)}, not {penalty!r}.")
    if strength is not None and (penalty is None or not 0 <= strength < math.inf):
        raise InputError("strength must be a number of at least 0, and needs a penalty to go with it.")


def _compromise(asked: object) -> float | Tensor:
    if asked == "fit":
        return torch.nn.Parameter(torch.tensor(FIRST_COMPROMISE, dtype=torch.float64))
    if isinstance(asked, str | bool):
        raise InputError(f"{option.compromise} must be a number above 0 and up to 1, or fit, not {asked!r}.")
    return float(as_compromise(asked))


def _solver(
    data: Observations,
    likelihood: Likelihood,
    kernel: Kernel | str,
    terms: list[Term],
    seed: int,
    grid: Grid | None,
    options: dict[str, Any],
) -> ForwardSolver:
    if grid is None:
        grid, kinds = likelihood.grid(data), {type(term) for term in terms}
        # Drift blurs by half a cell. Unless diffusion takes that up, the kernel would rise to undo it.
        grid = finer(grid) if data.grid is None and Drift in kinds and Diffusion not in kinds else grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"grid must span the scale of the data, {data.scale}.")
    if data.grid is None:
        options = {"max_step": likelihood.max_step(data, terms), **options}
    kernel = named_kernel(kernel, data, seed) if isinstance(kernel, str) else kernel
    solver = ForwardSolver(kernel, grid, terms=terms, **options)
    solver._refuse_if_too_large(1000, 1, " A fit solves many times over, and counts as 1,000 steps at least.")
    return solver
