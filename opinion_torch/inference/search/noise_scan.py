"""A walk along the response noise, in search of other minima.

A tight cluster with noisy answers looks much like a looser one with sharp answers, so the loss has a long
valley in the noise and the first bin, often with two hollows. Starts tend to fall into the same one.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..likelihoods.objective import Objective
from ..model import Model
from .jobs import Jobs
from .loss import RESTRAINT
from .problem import Problem
from .starts import Found, Search

FEWEST_STEPS, MOST_STEPS, SIGNAL_PER_STEP = 3, 24, 5  # the more the kernel explains, the narrower the hollows
PLAUSIBLE, HOPELESS, BETTER = 6.0, 15.0, 0.5  # differences in χ²


class Scan(NamedTuple):
    """The range of variances that fit about as well as the best, and a better start if one was found."""

    plausible: tuple[float, float]
    better: list[float] | None


def with_noise_scanned(search: Search, found: Found) -> Found:
    """The fit in the best hollow, with the plausible range noted on its response. Without fitted noise, `found`."""
    response = found.model.response
    if response is None or not response.variance.requires_grad or not found.last["converged"]:
        return found
    scan = _scan(search.problem, found, search.jobs)
    if scan.better is not None and search.method is None:
        found = search.resume(scan.better, ", at another noise")._replace(starts=found.starts)
    found.model.get_buffer("response.plausible").copy_(torch.tensor(scan.plausible, dtype=torch.float64))
    return found


def _scan(problem: Problem, found: Found, jobs: Jobs) -> Scan:
    """Refit at fixed SDs on each side of the fitted one, until the fit is hopeless."""
    own, most = (
        found.model.get_parameter("response.variance").item(),
        found.model.get_buffer("response.most").item(),
    )
    squares = _squares(found.objective)
    # Errors that are weighed by their sampling noise cannot truly be smaller than that.
    unit = max(squares, 1e-30 if found.objective.expected is None else 1.0) / found.objective.independent
    signal = math.sqrt(max(found.objective.no_change - squares, 0) / unit)
    step = math.sqrt(most) / np.clip(signal / SIGNAL_PER_STEP, FEWEST_STEPS, MOST_STEPS)

    points = [(own, squares / unit, found.model.vector())]
    for direction in (-1, 1):
        variance, _, vector = points[0]
        while (variance < most if direction > 0 else variance > 0) and len(points) <= 2 * MOST_STEPS:
            variance = min(max(math.sqrt(variance) + direction * step, 0) ** 2, most)
            refit = partial(_refit, problem, found.model.copy(vector), variance)
            ((loss, vector),) = jobs.map("noise scan", [refit], len(points))
            points.append((variance, loss / unit, vector))
            if loss / unit > min(point[1] for point in points) + HOPELESS:
                break
    variances, chi_squares = (np.array([point[part] for point in points]) for part in (0, 1))
    plausible = variances[chi_squares <= chi_squares.min() + PLAUSIBLE]
    restrained = chi_squares + RESTRAINT * (variances / most) ** 2
    better = points[restrained.argmin()][2] if restrained.min() < restrained[0] - BETTER else None
    return Scan((float(plausible.min()), float(plausible.max())), better)


def _refit(problem: Problem, model: Model, variance: float) -> tuple[float, list[float]]:
    model.get_parameter("response.variance").requires_grad_(False).fill_(variance)
    found = Search(problem.refit(starts=1, template=model)).resume(model.vector())
    found.model.get_parameter("response.variance").requires_grad_(True)
    return _squares(found.objective), found.model.vector()


@torch.no_grad()
def _squares(objective: Objective) -> float:
    return float(objective.residuals().square().sum())
