"""All that a fit has parameters in, and the built-in kernels and terms by name."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._support.messages import InputError
from ...dynamics.compromise import HALFWAY
from ...dynamics.directions import trainable
from ...dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ...dynamics.terms import TERMS, Anchor, Term
from ...grid import Grid
from ...kernels.base import Kernel
from ...kernels.neural import DefaultNetwork, NeuralKernel
from ...kernels.parametric import ConfidenceBoundKernel, PowerLawKernel
from ...kernels.piecewise import PiecewiseConstantKernel
from ...optim.vectors import assign, flatten
from ...training.data.observations import Observations
from ..numerics.one_person import Revision
from .clock import Clock, wave_times
from .response import Response
from .scales import Scales, default_edges

KERNELS: dict[str, type[Kernel]] = {
    "bins": PiecewiseConstantKernel,
    "bound": ConfidenceBoundKernel,
    "power": PowerLawKernel,
    "neural": NeuralKernel,
}
NOISE, COMPROMISE, PACE = "response.variance", "solver.compromise", "clock.pace"  # among a model's parameters
Value = TypeVar("Value")


class Model(nn.Module):
    """What is fitted: how opinions move, how they are reported, the pace, and how people revise alone.

    None stands for answers without error, a steady pace and no revising.

    Attributes:
        compromises: the range within which μ is fitted.
    """

    # Shares cannot tell μ from 1 − μ. Below the lower end, a move is far less than a cell.
    compromises = (0.05, HALFWAY)

    def __init__(
        self,
        solver: ForwardSolver,
        response: Response | None = None,
        clock: Clock | None = None,
        revision: Revision | None = None,
    ) -> None:
        super().__init__()
        # Vectors, Jacobians and stored work all have the parameters in this order. A part that is set later
        # takes its place too, where torch would put it last.
        for name in ("solver", "revision", "clock", "response"):
            self.register_module(name, None)
        self.solver, self.revision, self.clock, self.response = solver, revision, clock, response

    @property
    def dynamics(self) -> ForwardSolver:
        """The solver of all that moves the density. It shares the parameters, which come first and in this order."""
        if self.revision is None:
            return self.solver
        solver = self._solver(terms=[*self.solver.terms, self.revision], backend="torch")
        solver._offloaded_to = self.solver._offloaded_to
        return solver

    @property
    def has_response(self) -> bool:
        """Whether answers may differ from opinions."""
        return self.response is not None and not self.response.exact

    def forward(self, f0: Tensor, times: Tensor, **options: Any) -> Tensor:
        """The densities (rows, times, cells), at `times` on the solver's clock."""
        return self.dynamics(f0, times, **options)

    def passed(self, waves: Tensor, began: Tensor, elapsed: Tensor) -> Tensor:
        """`elapsed` on the solver's clock. The arguments are those of a `Clock`."""
        return elapsed if self.clock is None else self.clock(waves, began, elapsed)

    def from_start(self, f0: Tensor, data: Observations, elapsed: Tensor) -> Tensor:
        """The densities (populations, times, cells) on the host, `elapsed` after each population's start."""
        return self(f0, self.passed(wave_times(data), data.start, elapsed)).cpu()

    def copy(self, vector: list[float] | None = None, **changes: Any) -> "Model":
        """Return an independent copy. `vector` sets its parameters, and `changes` then replace parts of its solver.

        It lies on the host, where a search reads it, and takes its time steps on the original's device.
        """
        # Pruning and `weight_norm` keep a computed weight, which deepcopy refuses. Each call computes it anew.
        held = [value for part in self.modules() for value in vars(part).values()]
        computed = [value for value in held if isinstance(value, Tensor) and not value.is_leaf]
        model = copy.deepcopy(self, {id(value): value.detach().clone() for value in computed})
        device = model.solver._offload()._offloaded_to
        if vector is not None:
            model.set_vector(vector)
        if changes:
            model.solver = model._solver(**changes)._offload(device)
        return model

    def _solver(self, **changes: Any) -> ForwardSolver:
        names = ("kernel", "grid", "terms", "compromise", *SOLVER_OPTIONS)
        return ForwardSolver(**{name: getattr(self.solver, name) for name in names} | changes)

    def refined(self) -> "Model":
        """Return a copy on twice the cells."""
        return self.copy(grid=finer(self.solver.grid), max_work=16 * self.solver.max_work)

    def without_kernel(self) -> "Model":
        """A copy in which nobody meets."""
        nothing = PiecewiseConstantKernel([0, self.solver.grid.dx], [0.0]).requires_grad_(False)
        return self.copy(kernel=nothing, compromise=HALFWAY)

    def fixing(self, name: str, value: float) -> "Model":
        """A copy in which that parameter is held at the value."""
        model = self.copy()
        model.get_parameter(name).requires_grad_(False).fill_(value)
        return model

    def fits(self, name: str) -> bool:
        """Whether it has a trainable parameter of that name."""
        return any(path == name and parameter.requires_grad for path, parameter in self.named_parameters())

    def vector(self) -> list[float]:
        return flatten(trainable(self)).tolist()

    def set_vector(self, vector: list[float]) -> None:
        assign(trainable(self), torch.tensor(vector, dtype=torch.float64))


class Cache(dict[str, tuple[object, Any]]):
    """What a search would otherwise compute again at the same parameters. It is bypassed under autograd."""

    def recall(self, name: str, part: nn.Module | None, compute: Callable[[], Value]) -> Value:
        """Return the value under this name, which is computed anew if that part of the model has changed."""
        if torch.is_grad_enabled():
            return compute()
        point = [(p.tolist(), p.requires_grad) for p in part.parameters()] if part else []
        key = point, part.solver.max_step if isinstance(part, Model) else None
        if name not in self or self[name][0] != key:
            self[name] = key, compute()
        return self[name][1]


def named_kernel(
    name: str, data: Observations, seed: int = 0, edges: Sequence[float] | None = None
) -> Kernel:
    """A built-in kernel, sized for the data."""
    scales = Scales.of(data)
    if name not in KERNELS:
        raise InputError(f"kernel must be a Kernel or one of {', '.join(KERNELS)}, not {name!r}.")
    if name == "bins":
        edges = default_edges(data) if edges is None else edges
        return PiecewiseConstantKernel(edges, [scales.rate / 2] * (len(edges) - 1))
    if edges is not None:
        raise InputError(
            f"Edges belong to the bins kernel, not to {name!r}. Leave out one of the two options."
        )
    if name == "bound":
        return ConfidenceBoundKernel(scales.span / 3, scales.rate / 2)
    if name == "power":
        return PowerLawKernel(1.0, scales.rate, scale=scales.span / 20)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return NeuralKernel(scale=scales.span / 2, rate=scales.rate)


def kernel_kind(kernel: Kernel) -> str:
    """One of "bins", "bound", "power" or "neural"; or "custom" for one that only its owner can rebuild."""
    if isinstance(kernel, NeuralKernel) and type(kernel.network) is not DefaultNetwork:
        return "custom"
    return next((name for name, kind in KERNELS.items() if type(kernel) is kind), "custom")


def named_terms(terms: Sequence[Term | str], data: Observations) -> list[Term]:
    """Terms from instances or names, each kind at most once."""
    made = []
    for term in [terms] if isinstance(terms, str | Term) else terms:
        if not isinstance(term, Term) and term not in TERMS:
            raise InputError(f"terms must be instances of Term or among {', '.join(TERMS)}, not {term!r}.")
        made.append(term if isinstance(term, Term) else new_term(term, data))
    if len(set(map(term_name, made))) < len(made):
        raise InputError("terms names one kind twice, and a fit could not tell the two apart.")
    return made


def new_term(name: str, data: Observations) -> Term:
    """A built-in term at the values that a fit starts it from."""
    # An anchor that does not pull has no derivative in its position.
    return Anchor(Scales.of(data).rate / 10, sum(data.scale) / 2) if name == "anchor" else TERMS[name]()


def finer(grid: Grid) -> Grid:
    """The grid with twice the cells."""
    return Grid(grid.low, grid.high, 2 * grid.cells)


def report_edges(kernel: Kernel, data: Observations) -> list[float]:
    """The bins in which a kernel is reported: its own, or the default ones, halved for a flexible kernel."""
    if isinstance(kernel, PiecewiseConstantKernel):
        return kernel.edges.tolist()
    edges = default_edges(data)
    middles = np.convolve(edges, [0.5, 0.5], "valid").tolist()
    return sorted([*edges, *middles]) if has_free_weights(kernel) else edges


def has_free_weights(part: nn.Module) -> bool:
    """Whether it is a network or the like, with many parameters that mean nothing on their own."""
    return not getattr(part, "_units", {}) and sum(parameter.numel() for parameter in trainable(part)) > 8


def is_network(kernel: Kernel) -> bool:
    """Tell whether its free weights are a neural network's, and not the coefficients of a spline or the like."""
    layered = any(isinstance(part, NeuralKernel | nn.Linear) for part in kernel.modules())
    return layered and has_free_weights(kernel)


def has_network(solver: ForwardSolver) -> bool:
    """Whether the kernel or any term has free weights."""
    return any(map(has_free_weights, (solver.kernel, *solver.terms)))


def term_kind(term: nn.Module) -> str:
    """The name of the built-in term that it acts as; or "custom" for one that only its owner can rebuild."""
    for name, kind in TERMS.items():
        if isinstance(term, kind) and type(term).forward is kind.forward:
            return "custom" if parametrize.is_parametrized(term) else name
    return "custom"


def term_name(term: nn.Module) -> str:
    return parametrize.type_before_parametrizations(term).__name__.lower()
