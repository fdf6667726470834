"""A model's parameters as the search sees them: their natural sizes, their bounds and their starting values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...dynamics.terms import Term
from ..model import Model
from ..scales import Scales

LARGEST_EXPONENT = 50.0  # the bound on a parameter without a unit

Groups = list[dict[str, Any]]


def parameter_groups(model: Model, scales: Scales) -> Groups:
    """One group for each trainable parameter, with its `name`, bounds, natural `scale` and `units` if known."""
    groups = []
    for path, parameter in model.named_parameters():
        owner_path, _, name = path.rpartition(".")
        owner = model.get_submodule(owner_path)
        units = getattr(owner, "_units", {}).get(name)
        scale, upper = 1.0, math.inf
        if units is not None:
            # Terms move all the mass at once, so they matter at a small fraction of the axis.
            length = scales.span / (20 if isinstance(owner, Term) else 2)
            scale = scales.rate ** -units[0] * length ** units[1]
            upper = (
                scales.ceiling * length ** units[1]
                if units[0]
                else scales.span
                if units[1]
                else LARGEST_EXPONENT
            )
        lower = 0.0 if name in getattr(owner, "nonnegative", ()) else -upper
        if parameter.requires_grad:
            limits = {"lower": lower, "upper": upper, "scale": scale}
            groups.append({"params": [parameter], "name": name, "owner": owner, "units": units, **limits})
    return groups


def per_entry(groups: Groups, key: str) -> np.ndarray:
    """A group's setting for each entry of the flattened parameters."""
    return np.array([group[key] for group in groups for _ in range(group["params"][0].numel())])


def starting_point(groups: Groups, given: Tensor, seed: int, index: int) -> Tensor:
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
