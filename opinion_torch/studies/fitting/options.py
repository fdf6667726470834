"""The options of `fit` and `analyze`, listed once with their defaults. The docstring of `fit` explains them."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, TypeVar

import torch

from ..._support.messages import InputError
from ...dynamics.solver import SOLVER_OPTIONS
from ...dynamics.terms import Term
from ...grid import Grid
from ...kernels.base import Kernel
from ...training.data.observations import Observations, check_observations
from ...training.penalties import PENALTIES
from ..inference.likelihoods import without_loners
from ..inference.search.methods import OptimizerLike
from ..inference.search.progress import Callback

Function = TypeVar("Function", bound=Callable)


@dataclass(frozen=True)
class Options:
    """What a user asked of a fit, as it was given."""

    data: Observations
    kernel: Kernel | str
    solver_options: dict[str, Any]
    _: KW_ONLY
    terms: Sequence[Term | str] = ()
    response_noise: float | str | None = None
    compromise: float | str | None = None
    pace: str | None = None
    links: bool | None = None
    optimizer: OptimizerLike = "gauss-newton"
    starts: int | None = None
    max_iterations: int | None = None
    penalty: str | None = None
    strength: float | None = None
    seed: int = 0
    callbacks: Sequence[Callback] = ()
    executor: Executor | None = None
    checkpoint: str | os.PathLike | None = None
    grid: Grid | None = None
    device: str | torch.device | None = None

    @classmethod
    def of(cls, data: Observations, kernel: Kernel | str, keywords: dict[str, Any]) -> "Options":
        """Sort the keyword arguments of a call into those of the fit and those of its solver."""
        if unknown := sorted(keywords.keys() - {*_KEYWORDS, *SOLVER_OPTIONS}):
            raise TypeError(
                f"fit has no option {unknown[0]!r}. Cells go in grid=, and an optimizer's settings in optimizer=."
            )
        solver_options = {name: value for name, value in keywords.items() if name in SOLVER_OPTIONS}
        own = {name: value for name, value in keywords.items() if name in _KEYWORDS}
        return cls(data, kernel, solver_options, **own)

    def without_loners(self) -> "Options":
        """The same options, with no group of one person in the data."""
        return replace(self, data=without_loners(self.data))

    def __post_init__(self) -> None:
        check_observations(self.data)
        for name, least in (("starts", 1), ("max_iterations", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if self.penalty not in (None, *PENALTIES):
            raise InputError(f"penalty must be one of {', '.join(PENALTIES)}, not {self.penalty!r}.")
        if self.strength and (self.penalty is None or not 0 < self.strength < math.inf):
            raise InputError("strength must be 0, or a positive number with a penalty to go with it.")


_KEYWORDS = {
    name: parameter
    for name, parameter in inspect.signature(Options).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def shows_options(function: Function) -> Function:
    """Spell the options out in the signature of a function that ends in `**keywords`, for `help` and notebooks."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    parameters = [*own, *_KEYWORDS.values(), rest.replace(name="solver_options")]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function
