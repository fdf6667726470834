"""Kernels and terms share a base class that keeps their rates nonnegative."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrize

from .._support.messages import InputError
from .._support.tensors import check_nonnegative, extremes, peek
from .arguments import CopiesArguments
from .parametrized import Parametrizations, keeps_sign


class Bounded(CopiesArguments):
    """A module with parameters that must stay at or above zero.

    Attributes:
        nonnegative: the names of those parameters.
    """

    nonnegative: tuple[str, ...] = ()
    # Each parameter's unit, as powers of time and of opinion. A fit rescales by them, so its result is unit-free.
    _units: ClassVar[dict[str, tuple[int, int]]] = {}

    @torch.no_grad()
    def project_(self) -> None:
        """Move negative parameters back to zero, also those of its parts.

        Call it after each step of an optimizer without bounds.
        """
        for name in self.nonnegative:
            if not parametrize.is_parametrized(self, name):
                self._project_source(name)
                getattr(self, name).clamp_(min=0)
            elif extremes(getattr(self, name))[0] < 0:
                self._project_parametrized(name)
        project_parts(self)

    def extra_repr(self) -> str:
        values = ((name, peek(getattr(self, name))) for name in self._units)
        return ", ".join(
            f"{name}={np.round(value.tolist(), 6).tolist()}" for name, value in values if value is not None
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "parametrizations" and type(value) is nn.ModuleDict:
            value = Parametrizations(dict(value.items()))
        super().__setattr__(name, value)

    def _project_parametrized(self, name: str) -> None:
        chain: Any = self.get_submodule(f"parametrizations.{name}")
        if keeps_sign(chain):
            chain.original.clamp_(min=0)
        elif all(hasattr(step, "right_inverse") for step in chain):
            setattr(self, name, getattr(self, name).clamp(min=0))
        else:
            raise InputError(
                f"{type(self).__name__}: {name} is negative, and its parametrization cannot be undone. "
                "Give that a right_inverse, or end it with a softplus or an exp."
            )

    def _check(self) -> None:
        for name in self.nonnegative:
            if not hasattr(self, name):
                raise InputError(
                    f'nonnegative must be a tuple of parameter names, like ("rate",), not {self.nonnegative!r}.'
                )
            cure = "If an optimizer moved it there, call solver.project_() after each step."
            check_nonnegative(getattr(self, name), f"{type(self).__name__}: {name}", cure)


def project_parts(module: nn.Module) -> None:
    """Call `project_` on the kernels and terms within a module."""
    for part in module.children():
        if isinstance(part, Bounded):
            part.project_()
        else:
            project_parts(part)
