"""Reasons to distrust a fit, found from the fit itself."""

from dataclasses import replace

import numpy as np
import torch

from ..._messages import ON_COMMAND_LINE, option
from ...data.crowding import crowding_warning
from ...data.observations import Observations
from ...kernels.piecewise import PiecewiseConstantKernel, bin_weights
from ..likelihoods.densities import spanned
from ..model import PACE, finer, report_edges, trainable
from ..records import Fitted, Intervals
from ..scales import Scales
from ..search.descent import EXACT
from ..search.parameters import parameter_groups
from ..search.starts import Found
from ..uncertainty.linearised import refitted

SLOWEST = 0.1  # meetings over the whole series: the least height that a kernel is measured against
DIFFERENT = 0.25  # of its height, by which another start's kernel has to differ
COARSE = 0.05  # of its height, by which a finer grid has to move it
OPEN = 3  # times its estimate, beyond which the pull's upper limit says little
WORSE = 1.1  # times the loss of "no change"; θ = 0 comes closer to it than that


def fit_warnings(found: Found, data: Observations) -> list[str]:
    """One sentence for each."""
    return [
        text
        for check in (
            _crowded,
            _unsteady,
            _worse_than_no_change,
            _blind,
            _without_gradient,
            _at_ceiling,
            _other_minima,
        )
        if (text := check(found, data))
    ]


def grid_warnings(result: Fitted, limits: Intervals) -> list[str]:
    """Whether a refit on a twice finer grid moves a determined bin by enough to matter."""
    grid = finer(result.solver.grid)
    model = result._model.copy(grid=grid, max_work=16 * result.solver.max_work)
    shift = np.abs(
        refitted(result, model, steps=3).kernel.averages(limits.edges).detach().cpu().numpy() - limits.values
    )
    height = np.max(limits.values, where=limits.determined, initial=SLOWEST / Scales.of(result.data).horizon)
    moved = limits.determined & (
        shift > np.maximum(COARSE * height, np.subtract(limits.upper, limits.lower) / 4)
    )
    text = (
        f"On {grid.cells} cells the kernel moves by up to {shift[moved].max(initial=0) / height:.0%} of its height, "
        f"so the grid is too coarse. Fit with more cells ({option.cells if ON_COMMAND_LINE.get() else option.grid})."
    )
    return [text] if moved.any() else []


def fewer_bins(result: Fitted, limits: Intervals) -> list[str]:
    """Advice where far bins with no upper limit leave the pull open."""
    known = np.flatnonzero(np.isfinite(limits.upper))
    usual = max(result.pull, 1 / Scales.of(result.data).horizon)
    if not (
        isinstance(result.kernel, PiecewiseConstantKernel)
        and limits.pull
        and limits.pull["upper"] > OPEN * usual
    ):
        return []
    if not len(known) or known[-1] == len(limits.upper) - 1:
        return []
    edges = [float(f"{edge:.4g}") for edge in (*limits.edges[: known[-1] + 1], limits.edges[-1])]
    cure = option("edges", [f"{edge:g}" for edge in edges]) if ON_COMMAND_LINE.get() else f"the edges {edges}"
    return [
        f"The data says little of θ beyond a distance of {limits.edges[known[-1] + 1]:.4g}, which leaves the pull's "
        f"upper limit open. Fit fewer bins, with {cure}."
    ]


def _crowded(found: Found, data: Observations) -> str:
    return crowding_warning(data)


def _unsteady(found: Found, data: Observations) -> str:
    if found.model.solver.kernel._is_pointwise(Scales.of(data).span):
        return ""
    return (
        "Even in eval mode, θ at one distance depends on chance or on the other distances that are asked for, so "
        "the fitted kernel means little. Take out any random draw, and any statistic of the batch."
    )


@torch.no_grad()
def _worse_than_no_change(found: Found, data: Observations) -> str:
    objective = found.objective
    if (
        not trainable(found.model)
        or objective.residuals().square().sum() <= WORSE * objective.no_change + 1e-20
    ):
        return ""
    return (
        'The fitted model is further from the data than "no change" is. Either it cannot make the change that the data '
        f"shows, such as a moving mean, which needs {option('terms', 'drift')}; or the search is stuck, and needs more "
        f"{option.starts} or a kernel that starts from slower rates."
    )


def _blind(found: Found, data: Observations) -> str:
    objective, solver = found.objective, found.model.solver
    if not trainable(solver.kernel):
        return ""
    edges = report_edges(solver.kernel, data)
    felt = torch.ones(len(edges) - 1, dtype=torch.bool)
    if found.model.revision is None:  # people who revise alone can be at any distance
        runs = replace(objective.runs, model=found.model.copy().requires_grad_(False))
        jacobian = runs.linearize(bin_weights(edges, solver.grid)).jacobian
        felt = jacobian[runs.seen].abs().amax(0) * Scales.of(data).rate > 1e-11
    if not felt.any():
        return (
            "The data is blind to the kernel: every kernel gives these same shares, so the fitted values mean "
            "nothing. That happens when everyone starts with one opinion, or when the initial distribution is "
            "symmetric about the only threshold."
        )
    if objective.count < int(felt.sum()):
        return f"There are only {objective.count} shares to fit, so many kernels fit equally well."
    unseen = [k for k, seen in enumerate(felt & spanned(data, edges)) if not seen]
    ranges = ", ".join(f"{edges[k]:.4g} to {edges[k + 1]:.4g}" for k in unseen)
    if not unseen:
        return ""
    return f"The data says nothing of the kernel at distances {ranges}; its values there are arbitrary."


def _without_gradient(found: Found, data: Observations) -> str:
    kernel = found.model.solver.kernel
    named = {name: parameter for name, parameter in kernel.named_parameters() if parameter.requires_grad}
    with torch.enable_grad():
        total = kernel.weights(found.model.solver.grid).sum()
    jacobian = (
        torch.autograd.grad(total, list(named.values()), allow_unused=True)
        if total.requires_grad
        else [None] * len(named)
    )
    names = ", ".join(name for name, slope in zip(named, jacobian) if slope is None)
    if not names:
        return ""
    return f"The kernel has no derivative in {names}, which was therefore not fitted. Make a jump in θ a sigmoid."


def _at_ceiling(found: Found, data: Observations) -> str:
    for group in parameter_groups(found.model, Scales.of(data)):
        reached = (group["params"][0].abs() >= group["upper"] * (1 - 1e-9)).flatten().nonzero()
        if group["path"] == PACE and len(reached):
            return (
                f"The pace of step {int(reached[0]) + 2} reached its limit, {group['upper']:g} times the first's. "
                f"The rates shown are the first step's. For one rate over all steps, give {option('pace', 'steady')}."
            )
        if group["kind"] == "rate" and len(reached):
            owner, place = group["owner"], int(reached[0])
            name = f"{type(owner).__name__}.{group['name']}"
            if isinstance(owner, PiecewiseConstantKernel):
                name = "θ at distances {:.4g} to {:.4g}".format(*owner.edges[place : place + 2].tolist())
            return (
                f"{name} reached {group['upper']:.3g}, the fastest that waves this far apart can show. "
                "The true value may be higher, or not determined."
            )
    return ""


def _other_minima(found: Found, data: Observations) -> str:
    """Starts that ended elsewhere, with a loss that is worse by less than noise would explain."""
    objective, ended = found.objective, [descent for descent in found.starts if descent["converged"]]
    if len(ended) < 2 or found.model.revision is not None:  # a log loss has no zero to measure from
        return ""
    ended.sort(key=lambda descent: descent["loss"])
    equal = [run for run in ended if run["loss"] <= ended[0]["loss"] * (1 + 2 / objective.count) + EXACT]
    solvers = [found.model.copy(descent["vector"]).solver for descent in equal]
    kernels = [solver.kernel.weights(solver.grid).detach().cpu().numpy() for solver in solvers]
    # Compare by how many pairs there are at each distance, so that unseen distances do not count.
    pairs = sum(np.correlate(f, f, "full")[len(f) - 1 :] for f in objective.runs.start.numpy())
    size = max(float(np.average(kernels[0], weights=pairs)), SLOWEST / Scales.of(data).horizon)
    if all(np.average(np.abs(kernel - kernels[0]), weights=pairs) <= DIFFERENT * size for kernel in kernels):
        return ""
    return (
        "Different starts ended at clearly different kernels that fit equally well; this is only one of them."
    )
