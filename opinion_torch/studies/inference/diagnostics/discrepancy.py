"""The strength of a network's penalty by Morozov's discrepancy principle, and a start for the network.

The bins on which the penalty is taken stand in for the network. Their cost does not grow with its size, and they
can rise again from θ = 0, where a softplus has lost its gradient.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from ...._support.messages import InputError
from ....kernels.piecewise import PiecewiseConstantKernel
from ....optim.vectors import flatten
from ....training.penalties import SLICES
from ..likelihoods.base import Objective
from ..model import Model, trainable
from ..scales import Scales
from ..search.loss import Loss
from ..search.parameters import parameter_groups, per_entry
from ..search.problem import Problem, Settings
from ..search.starts import ROUGH, Found, Search

STRENGTHS = np.logspace(-6, 0, 13).tolist()
STEPS = 15  # At most this many are taken at each strength, from the fit at the one before.


class _RoughSearch(Search):
    def tolerance(self, objective: Objective) -> float:
        return ROUGH


def by_discrepancy(problem: Problem) -> tuple[float, list[float]]:
    """Return the largest strength whose misfit stays within the errors of the data and the grid, and a start for it."""
    scales, penalty = problem.scales, problem.settings.penalty
    bins = PiecewiseConstantKernel(np.linspace(0, scales.span, SLICES + 1), [scales.rate / 2] * SLICES)

    def search(strength: float) -> Search:
        settings = Settings(starts=1, max_iterations=STEPS, penalty=penalty, strength=strength)
        return _RoughSearch(replace(problem, template=problem.template.copy(kernel=bins), settings=settings))

    # The path begins in the middle. From a flat start, a strong penalty can end at θ = 0 and a weak one in a spike.
    place = len(STRENGTHS) // 2
    path = {place: search(STRENGTHS[place]).run()}
    for weaker in reversed(range(place)):
        path[weaker] = search(STRENGTHS[weaker]).resume(path[weaker + 1].model.vector())
    noise = _noise(Loss(path[0].objective, scales, penalty, STRENGTHS[0]))

    @torch.no_grad()
    def within_errors(found: Found) -> bool:
        return found.objective.misfit() <= noise + found.objective.grid_error()

    while place + 1 < len(STRENGTHS) and within_errors(path[place]):
        place += 1
        path[place] = search(STRENGTHS[place]).resume(path[place - 1].model.vector())
    place = next(place for place in sorted(path, reverse=True) if place == 0 or within_errors(path[place]))
    return STRENGTHS[place], _imitation(path[place].model, problem.template, scales)


@torch.no_grad()
def _noise(weakest: Loss) -> float:
    """Estimate the misfit of the true kernel from that under the weakest penalty. Any lack of fit counts as noise."""
    residuals, count = weakest.objective.residuals(), weakest.objective.independent
    jacobian = weakest.jacobian()
    # The degrees of freedom that the fit has spent are the trace of its hat matrix.
    spent = float((jacobian * torch.linalg.pinv(jacobian, rtol=1e-8).T)[: len(residuals)].sum())
    return float(residuals.square().sum()) * count / max(count - spent, 1)


@torch.enable_grad()
def _imitation(binned: Model, template: Model, scales: Scales) -> list[float]:
    """Return the parameters of `binned`, with the template's network regressed on the bins in their place."""
    model, edges = binned.copy(kernel=template.copy().solver.kernel), np.linspace(0, scales.span, SLICES + 1)
    target, groups = binned.solver.kernel.averages(edges).detach(), parameter_groups(model, scales)

    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        model.set_vector(vector.tolist())
        try:
            loss = ((model.solver.kernel.averages(edges) - target) / scales.rate).square().sum()
        except InputError:  # A user's network has gone negative, so the regression ends at the step before.
            return np.inf, np.zeros(len(vector))
        gradients = torch.autograd.grad(loss, trainable(model), allow_unused=True, materialize_grads=True)
        return loss.item(), flatten(gradients).numpy()

    bounds = Bounds(per_entry(groups, "lower"), per_entry(groups, "upper"))
    found = minimize(loss_and_gradient, model.vector(), jac=True, bounds=bounds, options={"maxiter": 100})
    return found.x.tolist()
