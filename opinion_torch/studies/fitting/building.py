"""From a user's options to a `Problem`: which likelihood, which model, and with what settings."""

import torch
from torch import Tensor

from ..._support.devices import choose_device
from ..._support.messages import InputError, option
from ...dynamics.compromise import as_compromise
from ...dynamics.solver import ForwardSolver
from ...dynamics.terms import Diffusion, Drift, LinearTerm, Term
from ...kernels.base import check_single
from ...training.data.observations import Observations
from ..inference.clock import Clock
from ..inference.likelihoods import Likelihood, ShownOpinions, choose_likelihood
from ..inference.likelihoods.runs import from_start
from ..inference.model import Model, finer, has_network, is_network, named_kernel, named_terms, trainable
from ..inference.search.methods import Method, as_method
from ..inference.search.problem import Problem, Settings
from .options import Options

FIRST_COMPROMISE = 0.3  # as in most experiments, and away from ½, where shares have no derivative in it


def build_problem(options: Options) -> tuple[Problem, Method | None]:
    """The problem, and the method if it is not the default."""
    data, links, terms = options.data, options.links, named_terms(options.terms, options.data)
    own_terms = not all(isinstance(term, LinearTerm) for term in terms)
    if links is None and own_terms and not ShownOpinions.suits(data):
        links = False  # a user's term does not say who moves where
    data, likelihood = choose_likelihood(data, links)
    given = {
        "terms": terms or None,
        "response_noise": options.response_noise,
        "compromise": options.compromise,
        "pace": options.pace,
    }
    chosen = likelihood.options(data, {name: value for name, value in given.items() if value is not None})
    solver = _solver(options, data, likelihood, terms, _compromise(chosen["compromise"]))
    clock = Clock.named(chosen["pace"], data)
    template = Model(solver, clock=clock and clock.evened(data)).copy().double().eval()
    check_single(template.solver.kernel, "fit")
    template.solver._offload(None if options.device is None else choose_device(options.device))
    template.compromises = likelihood.compromises
    likelihood.complete(template, data, options.response_noise)
    from_start(template, data)  # refuses a first wave that is no use

    name, method = as_method(options.optimizer, trainable(solver))
    default = name == "gauss-newton"
    regularised = is_network(solver.kernel) and options.penalty is None and options.strength is None
    penalty = "tv" if regularised else options.penalty
    settings = Settings(
        optimizer=name,
        starts=int(options.starts) if options.starts else None if default and not has_network(solver) else 1,
        max_iterations=int(options.max_iterations or (200 if default else 1000)),
        seed=int(options.seed),
        penalty=penalty,
        strength=float(options.strength or 0.0),
        strength_chosen=penalty is not None and options.strength is None,
        strength_rule="discrepancy" if regularised else None,
    )
    return Problem(template, data, likelihood, settings), None if default else method


def _compromise(asked: object) -> float | Tensor:
    if asked == "fit":
        return torch.nn.Parameter(torch.tensor(FIRST_COMPROMISE, dtype=torch.float64))
    if isinstance(asked, str | bool):
        raise InputError(f"{option.compromise} must be a number above 0 and up to 1, or fit, not {asked!r}.")
    return float(as_compromise(asked))


def _solver(
    options: Options,
    data: Observations,
    likelihood: Likelihood,
    terms: list[Term],
    compromise: float | Tensor,
) -> ForwardSolver:
    grid, kernel, limits = options.grid, options.kernel, options.solver_options
    if grid is None:
        grid, kinds = likelihood.grid(data), {type(term) for term in terms}
        # Drift blurs by half a cell. Unless diffusion takes that up, the kernel would rise to undo it.
        grid = finer(grid) if data.grid is None and Drift in kinds and Diffusion not in kinds else grid
    if (grid.low, grid.high) != data.scale:
        raise InputError(f"grid must span the scale of the data, {data.scale}.")
    if data.grid is None:
        limits = {"max_step": likelihood.max_step(data, terms), **limits}
    kernel = named_kernel(kernel, data, options.seed) if isinstance(kernel, str) else kernel
    solver = ForwardSolver(kernel, grid, compromise=compromise, terms=terms, **limits)
    solver._refuse_if_too_large(1000, 1, " A fit solves many times over, and counts as 1,000 steps at least.")
    return solver
