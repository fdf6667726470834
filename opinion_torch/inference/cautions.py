"""Reasons to distrust a fit, found from the fit itself."""

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations
from ..dynamics.linearize import linearize
from ..grid import Grid
from ..kernels.piecewise import bin_weights
from ..optim.vectors import flatten
from .densities import answer_shares, completed
from .descent import EXACT, put
from .model import parameter_groups, trainable, variant
from .noise import can_weigh
from .search import Search


class FitWarning(UserWarning):
    """A fit did not converge, or the data does not determine it. The text is also in `result.warnings`."""


def cautions(search: Search) -> list[str]:
    """One sentence for each."""
    checks = (_blind, _too_sparse, _without_gradient, _at_ceiling, _rivals)
    return [text for check in checks if (text := check(search))]


def spanned(data: Observations, edges: list[float]) -> Tensor:
    """(bins,), whether two opinions in any one wave can be as far apart as the bin's lower edge."""
    shares, thresholds = completed(data)
    if data.initial is None:
        masses = answer_shares(shares).nan_to_num(0.0)
        ends = torch.nn.functional.pad(thresholds, (1, 1))
        ends[:, 0], ends[:, -1] = data.scale
    else:
        masses = data.initial[:, None] / data.initial.sum(-1)[:, None, None]
        ends = Grid(*data.scale, masses.shape[-1]).edges[None]
    held = masses > 1e-12
    top, bottom = ends[:, None, 1:].where(held, -torch.inf), ends[:, None, :-1].where(held, torch.inf)
    return torch.tensor(edges[:-1], dtype=torch.float64) < (top.amax(-1) - bottom.amin(-1)).max() * (1 - 1e-9)


def _blind(search: Search) -> str:
    objective, edges = search.objective, search.objective.edges
    if not trainable(objective.solver.kernel):
        return ""
    solver = variant(objective.solver).requires_grad_(False)
    cases, extra = objective.cases, bin_weights(edges, solver.grid)
    _, slopes = linearize(
        solver, objective.f0, cases.elapsed, cases.thresholds, base=objective.base, extra_weights=extra
    )
    felt = slopes.cpu()[objective.seen].abs().amax(0) * objective.scales.rate > 1e-11
    if not felt.any():
        return (
            "The data is blind to the kernel: every kernel gives these same shares, so the fitted values mean "
            "nothing. That happens when everyone starts with one opinion, or when the initial distribution is "
            "symmetric about the only threshold."
        )
    if objective.count < int(felt.sum()):
        return f"There are only {objective.count} shares to fit, so many kernels fit equally well."
    unseen = [k for k, seen in enumerate(felt & spanned(search.data, edges)) if not seen]
    ranges = ", ".join(f"{edges[k]:.4g} to {edges[k + 1]:.4g}" for k in unseen)
    if not unseen:
        return ""
    return f"The data says nothing of the kernel at distances {ranges}; its values there are arbitrary."


def _too_sparse(search: Search) -> str:
    if search.data.sizes is None or can_weigh(search.data) or not search.objective.estimates_start:
        return ""
    return (
        "Most waves have under two respondents an answer, so sampling noise distorts the kernel. Go by its "
        "intervals, or pool groups or answers."
    )


def _without_gradient(search: Search) -> str:
    kernel = search.objective.solver.kernel
    named = {name: parameter for name, parameter in kernel.named_parameters() if parameter.requires_grad}
    with torch.enable_grad():
        total = kernel.weights(search.objective.solver.grid).sum()
    slopes = (
        torch.autograd.grad(total, list(named.values()), allow_unused=True)
        if total.requires_grad
        else [None] * len(named)
    )
    names = ", ".join(name for name, slope in zip(named, slopes) if slope is None)
    if not names:
        return ""
    return f"The kernel has no derivative in {names}, which was therefore not fitted. Make a jump in θ a sigmoid."


def _at_ceiling(search: Search) -> str:
    groups = parameter_groups(search.objective.solver, search.objective.scales)
    for group in groups:
        is_rate = group["units"] and group["units"][0]
        if is_rate and (group["params"][0].abs() >= group["upper"] * (1 - 1e-9)).any():
            return (
                f"{type(group['owner']).__name__}.{group['name']} reached {group['upper']:.3g}, the fastest that "
                "waves this far apart can show. The true value may be higher, or not determined."
            )
    return ""


def _rivals(search: Search) -> str:
    """Starts that ended elsewhere, with a loss that is worse by less than noise would explain."""
    objective, ended = search.objective, [descent for descent in search.starts if descent["converged"]]
    if len(ended) < 2:
        return ""
    ended.sort(key=lambda descent: descent["loss"])
    equal = [run for run in ended if run["loss"] <= ended[0]["loss"] * (1 + 2 / objective.count) + EXACT]
    solver, kernels = variant(objective.solver), []
    for descent in equal:
        put(trainable(solver), descent["vector"])
        kernels.append(flatten([solver.kernel.weights(solver.grid)]).cpu().numpy())
    # Compare by how many pairs there are at each distance, so that unseen distances do not count.
    pairs = sum(np.correlate(f, f, "full")[len(f) - 1 :] for f in objective.f0.numpy())
    size = max(float(np.average(kernels[0], weights=pairs)), 0.1 / objective.scales.horizon)
    if all(np.average(np.abs(kernel - kernels[0]), weights=pairs) <= 0.25 * size for kernel in kernels):
        return ""
    return (
        "Different starts ended at clearly different kernels that fit equally well; this is only one of them."
    )
