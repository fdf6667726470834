"""Walks along the two parameters that trade against θ, for other minima and for their profiles.

A tight cluster with noisy answers looks much like a looser one with sharp answers, and many small compromises
look like a few large ones. So the loss has long, curved valleys, and the first often has two local minima.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from ..likelihoods.objective import Objective
from ..model import COMPROMISE, NOISE, Model
from .loss import PRIOR_PRECISION
from .parameters import COMPROMISES
from .problem import Problem
from .starts import Found, Search

FEWEST_STEPS, MOST_STEPS, SIGNAL_PER_STEP = (
    3,
    24,
    5,
)  # the more the kernel explains, the narrower the local minima
COMPROMISE_STEP = 0.07
LARGEST_CHI_SQUARE_RISE, BETTER = 15.0, 0.5  # differences in χ²

Profiles = dict[
    str, list[list[float]]
]  # for a parameter's name, rising values, each with its χ² over the least


def profiled(search: Search, found: Found) -> tuple[Found, Profiles]:
    """The fit in the best local minimum, and the profile of each of the two that is fitted."""
    profiles = {}
    for name in (NOISE, COMPROMISE) if search.problem.likelihood.profiles_nuisance else ():
        if not (found.model.fits(name) and found.last["converged"]):
            continue
        values, chi_squares, vectors = _walk(search, found, name)
        penalised = chi_squares + (
            PRIOR_PRECISION * (values / _most_noise(found.model)) ** 2 if name == NOISE else 0
        )
        if penalised.min() < penalised[0] - BETTER and search.method is None:
            label = ", at another " + ("noise" if name == NOISE else "compromise")
            found = search.resume(vectors[penalised.argmin()], label)._replace(starts=found.starts)
        profiles[name] = sorted(np.stack([values, chi_squares - chi_squares.min()], 1).tolist())
    return found, profiles


def _walk(search: Search, found: Found, name: str) -> tuple[np.ndarray, np.ndarray, Sequence[list[float]]]:
    """The fit's own value, χ² and vector; then those of refits on each side of it, until they are hopeless."""
    own, squares = found.model.get_parameter(name).item(), _squares(found.objective)
    # Errors that are weighed by their sampling noise cannot truly be smaller than that.
    unit = max(squares, 1e-24 if found.objective.expected is None else 1.0) / found.objective.independent
    (low, high), step, power = COMPROMISES, COMPROMISE_STEP, 1
    if name == NOISE:  # in even steps of the SD
        signal = math.sqrt(max(found.objective.no_change - squares, 0) / unit)
        low, high, power = 0.0, _most_noise(found.model), 2
        step = math.sqrt(high) / np.clip(signal / SIGNAL_PER_STEP, FEWEST_STEPS, MOST_STEPS)
    points = [(own, squares / unit, found.model.vector())]
    for direction, end in ((-1, low), (1, high)):
        value, chi_square, vector = points[0]
        while value != end and chi_square <= min(point[1] for point in points) + LARGEST_CHI_SQUARE_RISE:
            value = float(np.clip(max(value ** (1 / power) + direction * step, 0) ** power, low, high))
            refit = partial(_refit, search.problem, found.model.copy(vector), name, value)
            ((loss, vector),) = search.jobs.map(f"scan of {name}", [refit], len(points))
            points.append((value, chi_square := loss / unit, vector))
    values, chi_squares, vectors = zip(*points)
    return np.array(values), np.array(chi_squares), vectors


def _refit(problem: Problem, model: Model, name: str, value: float) -> tuple[float, list[float]]:
    model = model.fixing(name, value)
    found = Search(problem.refit(starts=1, template=model)).resume(model.vector())
    found.model.get_parameter(name).requires_grad_(True)
    return _squares(found.objective), found.model.vector()


def _most_noise(model: Model) -> float:
    return model.get_buffer("response.most").item()


@torch.no_grad()
def _squares(objective: Objective) -> float:
    return float(objective.residuals().square().sum())
