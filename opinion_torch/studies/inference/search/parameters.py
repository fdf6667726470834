"""A model's parameters as the search sees them: their natural sizes, their bounds and their starting values."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ....dynamics.terms import Term
from ....kernels.parametrized import stays_nonnegative
from ..model import Model
from ..scales import Scales

LARGEST_EXPONENT = 50.0  # the bound on a parameter without a unit

Groups = list[dict[str, Any]]


def parameter_groups(model: Model, scales: Scales) -> Groups:
    """One group for each trainable parameter, with its `path`, `name`, `owner`, bounds, natural `scale` and `kind`."""
    groups = []
    for path, parameter in model.named_parameters():
        owner_path, _, name = path.rpartition(".")
        owner = model.get_submodule(owner_path)
        if parameter.requires_grad:
            limits = _limits(model, owner, name, scales, not stays_nonnegative(model, path))
            group = {"params": [parameter], "path": path, "name": name, "owner": owner}
            groups.append(group | limits._asdict())
    return groups


class Limits(NamedTuple):
    """`kind` is "rate" (per time), "size" (any other of known unit), "position" (in a range) or "unknown"."""

    kind: str
    signed: bool
    lower: float
    upper: float
    scale: float


def _limits(model: Model, owner: nn.Module, name: str, scales: Scales, signed: bool) -> Limits:
    units = getattr(owner, "_units", {}).get(name)
    if owner is model.solver:
        low, high = model.compromises
        return Limits("position", False, low, high, (high - low) / 2)
    added = owner in (model.response, model.clock, model.revision)
    if added and (declared := owner.limits(name, scales.span)):  # type: ignore[operator]
        return Limits("size", declared[0] < 0, *declared)
    if units is None:
        return Limits("unknown", signed, -math.inf if signed else 0.0, math.inf, 1.0)
    if signed and units == (0, 1):
        return Limits("position", True, scales.low, scales.low + scales.span, scales.span / 2)
    # Terms move all the mass at once, so they matter at a small fraction of the axis.
    length = scales.span / (20 if isinstance(owner, Term) else 2)
    upper = scales.ceiling * length ** units[1] if units[0] else scales.span if units[1] else LARGEST_EXPONENT
    scale = scales.rate ** -units[0] * length ** units[1]
    return Limits("rate" if units[0] else "size", signed, -upper if signed else 0.0, upper, scale)


def per_entry(groups: Groups, key: str) -> np.ndarray:
    """A group's setting for each entry of the flattened parameters."""
    return np.array([group[key] for group in groups for _ in range(group["params"][0].numel())])


def starting_point(groups: Groups, given: Tensor, seed: int, index: int) -> Tensor:
    """The given values for start 0, and after that a random draw that depends on `seed` and `index` alone."""
    values = given.cpu().numpy()
    kind, signed, lower, upper, scale = (per_entry(groups, key) for key in Limits._fields)
    if index > 0:
        rng = np.random.default_rng([seed, index])
        uniform, jitter = rng.random(len(values)), rng.normal(0, 0.5, len(values))
        jittered = np.where(signed, values + jitter * np.abs(values), values * np.exp(jitter))
        choices = [jittered, lower + 2 * scale * uniform, 0.0]
        values = np.select([kind == "unknown", kind == "position", signed], choices, 2 * scale * uniform**2)
    return torch.from_numpy(values.clip(lower, upper))
