"""Profiles along single parameters, which find other local minima and serve the intervals.

A tight cluster with noisy answers looks much like a looser one with sharp answers, and many small compromises
look like a few large ones. So the loss has long, curved valleys, and that of the noise often has two minima. A
confidence bound that is fitted to single moves has a local minimum at almost every distance.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..model import NOISE, Model
from .loss import PRIOR_PRECISION
from .parameters import parameter_groups
from .problem import Problem
from .starts import Found, Search

# These are steps over a parameter's range. The more the kernel explains, the narrower the minima are.
FEWEST_STEPS, MOST_STEPS = 3, 24
LARGEST_RISE = 15.0  # in χ², at which a profile is given up

# For a parameter's name, rising values of it. Each is followed by its χ² over the least, and by the best parameters.
Profiles = dict[str, list[list[float]]]


def profiled(search: Search, found: Found) -> tuple[Found, Profiles]:
    """The fit at the best local minimum, and the profile of each parameter that the likelihood asks for."""
    profiles = {}
    for name in search.problem.likelihood.profiled:
        if not (found.model.fits(name) and found.last["converged"]):
            continue
        points = np.array(_profile(search, found, name))
        prior = PRIOR_PRECISION * (points[:, 0] / _range(search, name)[1]) ** 2 if name == NOISE else 0
        best = int(np.argmin(points[:, 1] + prior))
        if best and search.method is None:
            label = ", at another " + ("noise" if name == NOISE else name.rpartition(".")[2])
            found = search.resume(points[best, 2:].tolist(), label)._replace(starts=found.starts)
        points[:, 1] -= points[:, 1].min()
        profiles[name] = sorted(points.tolist())
    return found, profiles


def refitted_at(problem: Problem, name: str, value: float) -> tuple[Model, float]:
    """Refit from the template with that parameter held at the value. Return the model and its misfit."""
    model = problem.template.fixing(name, value)
    found = Search(problem.refit(starts=1, template=model)).resume(model.vector())
    found.model.get_parameter(name).requires_grad_(problem.template.fits(name))
    return found.model, found.objective.misfit()


def _profile(search: Search, found: Found, name: str) -> list[list[float]]:
    """Return rows of [value, χ², *parameters]: the fit's own, then refits on each side until χ² has risen far."""
    problem, squares = search.problem, found.objective.misfit()
    # Errors that are weighed by their sampling noise cannot truly be smaller than that.
    unit = max(squares, 1.0 if problem.likelihood.reweighs else 1e-24) / found.objective.independent
    signal = math.sqrt(max(found.objective.no_change - squares, 0) / unit)
    power = 2 if name == NOISE else 1  # the steps are even in the SD, and not in the variance
    low, high = _range(search, name)
    steps = np.clip(signal / 5, FEWEST_STEPS, MOST_STEPS) if name == NOISE else 2 * FEWEST_STEPS
    jump, even = name in problem.likelihood.jumps, (high ** (1 / power) - low ** (1 / power)) / steps
    largest = 2 * LARGEST_RISE if jump else LARGEST_RISE
    points = [[found.model.get_parameter(name).item(), squares / unit, *found.model.vector()]]
    for direction, end in ((-1, low), (1, high)):
        value, chi_square, *vector = points[0]
        while value != end and chi_square <= min(point[1] for point in points) + largest:
            step = problem.likelihood.resolution(problem.data, value) if jump else even
            value = float(np.clip(max(value ** (1 / power) + direction * step, 0) ** power, low, high))
            refit = partial(_point, replace(problem, template=found.model.copy(vector)), name, value)
            ((loss, vector),) = search.jobs.map(f"profile of {name}", [refit], len(points))
            points.append([value, chi_square := loss / unit, *vector])
    return points


def _point(problem: Problem, name: str, value: float) -> tuple[float, list[float]]:
    model, squares = refitted_at(problem, name, value)
    return squares, model.vector()


def _range(search: Search, name: str) -> tuple[float, float]:
    groups = parameter_groups(search.problem.template, search.problem.scales)
    return next((group["lower"], group["upper"]) for group in groups if group["path"] == name)
