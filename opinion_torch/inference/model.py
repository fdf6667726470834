"""A solver's parameters as `fit` sees them: their natural sizes, their bounds and their starting values."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._messages import InputError
from ..data.observations import Observations
from ..dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ..dynamics.terms import TERMS, Term
from ..grid import Grid
from ..kernels.base import Kernel
from ..kernels.neural import NeuralKernel
from ..kernels.parametric import ConfidenceBoundKernel, PowerLawKernel
from ..kernels.piecewise import PiecewiseConstantKernel
from .scales import Scales, default_edges

KERNELS: dict[str, type[Kernel]] = {
    "bins": PiecewiseConstantKernel,
    "bound": ConfidenceBoundKernel,
    "power": PowerLawKernel,
    "neural": NeuralKernel,
}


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


def named_terms(terms: Sequence[Term | str]) -> list[Term]:
    """Terms from instances or names, each kind at most once."""
    made = []
    for term in [terms] if isinstance(terms, str | Term) else terms:
        if not isinstance(term, Term) and term not in TERMS:
            raise InputError(f"terms must be among {', '.join(TERMS)}, not {term!r}.")
        made.append(term if isinstance(term, Term) else TERMS[term]())
    if len({type(term) for term in made}) < len(made):
        raise InputError("terms names one kind twice, and a fit could not tell the two apart.")
    return made


def variant(solver: ForwardSolver, **changes: Any) -> ForwardSolver:
    """An independent copy, with another kernel, grid or terms if given."""
    names = ("kernel", "grid", "terms", *SOLVER_OPTIONS)
    return ForwardSolver(**copy.deepcopy({name: getattr(solver, name) for name in names} | changes))


def finer(grid: Grid) -> Grid:
    """The grid with twice the cells."""
    return Grid(grid.low, grid.high, 2 * grid.cells)


def trainable(module: torch.nn.Module) -> list[Tensor]:
    """The parameters that a fit moves."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def parameter_groups(solver: ForwardSolver, scales: Scales) -> list[dict[str, Any]]:
    """One group for each trainable parameter, with its `name`, bounds, natural `scale` and `units` if known."""
    groups = []
    for path, parameter in solver.named_parameters():
        owner_path, _, name = path.rpartition(".")
        owner = solver.get_submodule(owner_path)
        units = getattr(owner, "_units", {}).get(name)
        scale, upper = 1.0, math.inf
        if units is not None:
            # Terms move all the mass at once, so they matter at a small fraction of the axis.
            length = scales.span / (20 if isinstance(owner, Term) else 2)
            scale = scales.rate ** -units[0] * length ** units[1]
            upper = scales.ceiling * length ** units[1] if units[0] else scales.span if units[1] else 50.0
        lower = 0.0 if name in getattr(owner, "nonnegative", ()) else -upper
        if parameter.requires_grad:
            limits = {"lower": lower, "upper": upper, "scale": scale}
            groups.append({"params": [parameter], "name": name, "owner": owner, "units": units, **limits})
    return groups


def per_entry(groups: list[dict[str, Any]], key: str) -> np.ndarray:
    """A group's setting for each entry of the flattened parameters."""
    return np.array([group[key] for group in groups for _ in range(group["params"][0].numel())])


def starting_point(groups: list[dict[str, Any]], given: Tensor, seed: int, index: int) -> Tensor:
    """The given values for start 0, and after that a random draw that depends on `seed` and `index` alone."""
    values, scale = given.cpu().numpy(), per_entry(groups, "scale")
    if index > 0:
        rng = np.random.default_rng([seed, index])
        known = per_entry([group | {"known": group["units"] is not None} for group in groups], "known")
        signed = per_entry(groups, "lower") < 0
        drawn = np.where(signed, 0.0, 2 * scale * rng.random(len(values)) ** 2)
        jitter = rng.normal(0, 0.5, len(values))
        values = np.where(
            known, drawn, np.where(signed, values + jitter * np.abs(values), values * np.exp(jitter))
        )
    return torch.from_numpy(values.clip(per_entry(groups, "lower"), per_entry(groups, "upper")))


def report_edges(kernel: Kernel, data: Observations) -> list[float]:
    """The bins in which a kernel is reported: its own, or the default ones, halved for a flexible kernel."""
    if isinstance(kernel, PiecewiseConstantKernel):
        return kernel.edges.tolist()
    edges = default_edges(data)
    return (
        sorted([*edges, *np.convolve(edges, [0.5, 0.5], "valid").tolist()])
        if has_free_weights(kernel)
        else edges
    )


def has_free_weights(kernel: Kernel) -> bool:
    """Whether it is a network or the like, with many parameters that mean nothing on their own."""
    return not kernel._units and sum(parameter.numel() for parameter in trainable(kernel)) > 8
