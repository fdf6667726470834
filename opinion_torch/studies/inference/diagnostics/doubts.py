"""Reasons to distrust a fit, found from the fit itself. `wording/warnings.py` has a sentence for each kind."""

from collections.abc import Iterator

import numpy as np
import torch

from ....kernels.piecewise import PiecewiseConstantKernel
from ...crowding import crowding_warning
from ..densities import pairs_by_distance, spanned
from ..likelihoods.base import Doubt
from ..model import PACE, is_network, report_edges, trainable
from ..records import Fitted, Intervals
from ..search.descent import EXACT
from ..search.parameters import parameter_groups
from ..search.starts import Found
from ..uncertainty.grid_error import absorbed_error, kernel_shift

SLOWEST = 0.1  # meetings over the whole series: the least height that a kernel is measured against
# Another start, or a finer grid, matters if it moves the kernel by this part of its height.
DIFFERENT, COARSE = 0.25, 0.05


def fit_doubts(result: Fitted, found: Found) -> Iterator[Doubt]:
    """Yield every doubt that needs neither intervals nor folds."""
    data, objective, kernel = result.data, found.objective, found.model.solver.kernel
    if not result.converged:
        yield "unconverged", {"reason": result.reason}
    yield from result.likelihood.doubts(found.model, data)
    if result.likelihood.fitted_to != "moves" and (text := crowding_warning(data)):
        yield "crowded", {"text": text}
    if not kernel._is_pointwise(result._scales.span):
        yield "unsteady", {}
    misfit, of_shares = objective.misfit(), result.likelihood.fitted_to == "shares"
    # With θ = 0 the loss is within a tenth of that of "no change".
    if trainable(found.model) and misfit > 1.1 * objective.no_change + 1e-20:
        yield "worse than no change", {}
    elif is_network(kernel) and of_shares and misfit > 0.9 * objective.no_change:
        yield "idle network", {}
    if trainable(kernel):
        for check in (_blind, _without_gradient, _other_minima, _fitted_to_grid):
            yield from check(result, found)
    yield from _at_ceiling(result, found)


def grid_doubts(result: Fitted, limits: Intervals) -> Iterator[Doubt]:
    """Whether three steps of a refit on a twice finer grid move a determined bin by enough to matter."""
    if result.likelihood.fitted_to == "moves" or not (any(limits.determined) and result._given):
        return
    if absorbed_error(result):  # The fit itself has then made this check.
        return
    shift = kernel_shift(result, limits.edges)
    height = np.max(limits.values, where=limits.determined, initial=SLOWEST / result._scales.horizon)
    moved = limits.determined & (
        shift > np.maximum(COARSE * height, np.subtract(limits.upper, limits.lower) / 4)
    )
    if moved.any():
        yield "coarse grid", {"cells": 2 * result.solver.grid.cells, "shift": shift[moved].max() / height}


def _fitted_to_grid(result: Fitted, found: Found) -> Iterator[Doubt]:
    if not absorbed_error(result):
        return
    edges = report_edges(result.kernel, result.data)
    seen = result.likelihood.visible(found.model, result.data, edges) & found.objective.felt(edges).numpy()
    values = found.model.solver.kernel.averages(edges).detach().numpy()
    height = np.max(values, where=seen, initial=SLOWEST / result._scales.horizon)
    shift = kernel_shift(result, edges).max(where=seen, initial=0) / height
    if shift > COARSE:
        yield "fitted to the grid", {"cells": 2 * result.solver.grid.cells, "shift": shift}


def _blind(result: Fitted, found: Found) -> Iterator[Doubt]:
    edges = report_edges(result.kernel, result.data)
    felt = found.objective.felt(edges)
    reached = felt if result.likelihood.fitted_to == "moves" else spanned(result.data, edges)
    if not felt.any():
        yield f"blind {result.likelihood.fitted_to}", {}
    elif found.objective.count < int(felt.sum()):
        yield "too few", {"count": found.objective.count, "what": result.likelihood.fitted_to}
    elif unseen := [edges[k : k + 2] for k, seen in enumerate(felt & reached) if not seen]:
        yield "unseen", {"ranges": ", ".join(f"{low:.4g} to {high:.4g}" for low, high in unseen)}


@torch.enable_grad()
def _without_gradient(result: Fitted, found: Found) -> Iterator[Doubt]:
    kernel = found.model.solver.kernel
    named = {name: parameter for name, parameter in kernel.named_parameters() if parameter.requires_grad}
    total = kernel.weights(found.model.solver.grid).sum()
    gradients = (
        torch.autograd.grad(total, list(named.values()), allow_unused=True)
        if total.requires_grad
        else [None] * len(named)
    )
    if names := [name for name, gradient in zip(named, gradients) if gradient is None]:
        yield "no derivative", {"names": ", ".join(names)}


def _at_ceiling(result: Fitted, found: Found) -> Iterator[Doubt]:
    for group in parameter_groups(found.model, result._scales):
        reached = (group["params"][0].abs() >= group["upper"] * (1 - 1e-9)).flatten().nonzero()
        if len(reached) and group["path"] == PACE:
            yield "fastest pace", {"step": (step := int(reached[0]) + 2), "limit": result.pace[step - 1]}
        elif len(reached) and group["kind"] == "rate":
            owner, place = group["owner"], int(reached[0])
            name = f"{type(owner).__name__}.{group['name']}"
            if isinstance(owner, PiecewiseConstantKernel):
                name = "θ at distances {:.4g} to {:.4g}".format(*owner.edges[place : place + 2].tolist())
            yield "fastest rate", {"name": name, "limit": group["upper"]}


def _other_minima(result: Fitted, found: Found) -> Iterator[Doubt]:
    """Whether some starts ended elsewhere, with a loss that is worse by less than noise would explain."""
    ended = sorted((run for run in found.starts if run["converged"]), key=lambda run: run["loss"])
    if len(ended) < 2 or result.likelihood.fitted_to != "shares":
        return
    equal = [
        run for run in ended if run["loss"] <= ended[0]["loss"] * (1 + 2 / found.objective.count) + EXACT
    ]
    solvers = [found.model.copy(run["vector"]).solver for run in equal]
    best, *others = (solver.kernel.weights(solver.grid).detach().numpy() for solver in solvers)
    pairs = pairs_by_distance(result.initial).sum(0)  # so that distances that nobody is at do not count
    size = max(float(np.average(best, weights=pairs)), SLOWEST / result._scales.horizon)
    if any(np.average(np.abs(other - best), weights=pairs) > DIFFERENT * size for other in others):
        yield "other minima", {}
