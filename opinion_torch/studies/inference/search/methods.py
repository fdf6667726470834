"""The optimizers that `fit` accepts, each as a function from parameter groups to an `Optimizer`."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...._support.messages import InputError
from ....dynamics.solver import ForwardSolver
from ....optim.gauss_newton import GaussNewton
from ....optim.projected import AdaptiveProjectedGradient
from ...numerics.one_person import Revision
from ..clock import Clock
from ..response import Response
from .parameters import Groups

Method = Callable[[Groups], Optimizer]
OptimizerLike = str | Optimizer | Callable[[list[Tensor]], Optimizer]


def gauss_newton(
    groups: Groups, tolerance: float = 1e-8, damping: float = 0.1, kind: type[GaussNewton] = GaussNewton
) -> GaussNewton:
    plain = [{key: group[key] for key in ("params", "lower", "upper", "scale")} for group in groups]
    return kind(plain, tolerance=tolerance, damping=damping)


def _projected(groups: Groups, spectral: bool) -> Optimizer:
    merged: dict[tuple[bool, float], list[Tensor]] = {}
    for group in groups:  # Algorithm 1 keeps the paper's step sizes whatever the units
        kind = (not group["signed"], group["scale"] if spectral else 1.0)
        merged.setdefault(kind, []).extend(group["params"])
    largest = 0.1 if spectral else 0.05
    settings = [
        {"params": params, "nonnegative": bounded, "lr": 0.01 * size, "lr_max": largest * size}
        for (bounded, size), params in merged.items()
    ]
    return AdaptiveProjectedGradient(settings, spectral=spectral)


def _adam(groups: Groups) -> Optimizer:
    settings = [{"params": group["params"], "lr": 0.03 * group["scale"]} for group in groups]
    # A loss of squared shares has tiny gradients, which Adam's usual eps would swamp.
    return torch.optim.Adam(settings, eps=1e-14)


METHODS: dict[str, Method] = {
    "gauss-newton": gauss_newton,
    "algorithm1": partial(_projected, spectral=False),
    "spectral": partial(_projected, spectral=True),
    "adam": _adam,
}


def as_method(optimizer: OptimizerLike, originals: list[Tensor]) -> tuple[str, Method]:
    """Return a name and a method. An instance is rebuilt with its settings on copies of the `originals`."""
    if optimizer is GaussNewton:
        optimizer = "gauss-newton"
    if isinstance(optimizer, Optimizer):
        places = {id(parameter): place for place, parameter in enumerate(originals)}
        recipe = [
            group | {"params": [places.get(id(p)) for p in group["params"] if p.requires_grad]}
            for group in optimizer.param_groups
        ]
        if any(None in group["params"] for group in recipe):
            raise InputError(
                "optimizer must be built on the parameters of the kernel and terms that are passed."
            )
        if any("initial_lr" in group for group in recipe):
            warnings.warn(
                "fit steps a copy of the optimizer, so its scheduler has no effect. To use one, write a loop of "
                "your own around share_loss.",
                stacklevel=3,
            )
        return type(optimizer).__name__, partial(_rebuild, type(optimizer), recipe)
    if callable(optimizer):
        name = getattr(getattr(optimizer, "func", optimizer), "__name__", "custom")
        name = name.replace("<lambda>", "custom")
        return name, lambda groups: _with_bounds(optimizer([group["params"][0] for group in groups]), groups)
    if not isinstance(optimizer, str) or optimizer not in METHODS:
        raise InputError(
            f"optimizer must be a torch optimizer or one of {', '.join(METHODS)}, not {optimizer!r}."
        )
    return optimizer, METHODS[optimizer]


def _rebuild(kind: Callable[[Groups], Optimizer], recipe: Groups, groups: Groups) -> Optimizer:
    params = [group["params"][0] for group in groups]
    rebuilt = [group | {"params": [params[place] for place in group["params"]]} for group in recipe]
    # The user's instance cannot know of the parameters that the fit adds, so they get its first group's settings.
    ours = ForwardSolver | Response | Clock | Revision
    added = [group["params"][0] for group in groups if isinstance(group["owner"], ours)]
    return _with_bounds(kind(rebuilt + ([recipe[0] | {"params": added}] if added else [])), groups)


def _with_bounds(optimizer: Optimizer, groups: Groups) -> Optimizer:
    """Give our own optimizers each parameter's bounds, since by default they keep every entry nonnegative."""
    if not isinstance(optimizer, Optimizer):
        raise InputError(
            f"optimizer must return one torch optimizer, not a {type(optimizer).__name__}. To use a scheduler, "
            "write a loop of your own around share_loss."
        )
    if not isinstance(optimizer, GaussNewton | AdaptiveProjectedGradient):
        return optimizer
    ours, regrouped = {id(group["params"][0]): group for group in groups}, []
    for group in optimizer.param_groups:
        if isinstance(optimizer, AdaptiveProjectedGradient):
            signed = [p for p in group["params"] if ours[id(p)]["signed"]]
            bounded = [p for p in group["params"] if not ours[id(p)]["signed"]]
            regrouped += [group | {"params": bounded}, group | {"params": signed, "nonnegative": False}]
            continue
        for parameter in group["params"]:
            known = ours[id(parameter)]
            lower = known["lower"] if group["lower"] == 0 else max(group["lower"], known["lower"])
            upper = min(group["upper"], known["upper"])
            regrouped.append(group | {"params": [parameter], "lower": lower, "upper": upper})
    optimizer._groups_as_given = optimizer.param_groups  # type: ignore[union-attr]  # a checkpoint knows it by these
    optimizer.param_groups = [group for group in regrouped if group["params"]]
    return optimizer
