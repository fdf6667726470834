"""What kernels and terms share: parameters with a bound, wherever they sit and however they were made."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._derivatives import carries_derivative, with_derivative_of
from .._messages import InputError
from .._tensors import ArrayLike, as_tensor, check_nonnegative, extremes, peek
from .parametrized import Parametrizations, keeps_sign


class _Origins(dict):
    """By name: the tensor that a value was copied from, and its value then. A copy of the module has none.

    Attributes:
        first: all of the module's parameters as it was built.
    """

    first: dict[str, Tensor]

    def __reduce__(self) -> tuple:
        return dict, ()


class Bounded(nn.Module):
    """A module with parameters that must stay at or above zero.

    Attributes:
        nonnegative: the names of those parameters.
    """

    nonnegative: ClassVar[tuple[str, ...]] = ()
    # The powers of time and of opinion in each parameter's unit. With them a fit is the same in any units.
    _units: ClassVar[dict[str, tuple[int, int]]] = {}

    @torch.no_grad()
    def project_(self) -> None:
        """Move negative parameters back to zero, also those of its parts.

        Call it after each step of an optimizer without bounds.
        """
        for name in self.nonnegative:
            if not parametrize.is_parametrized(self, name):
                getattr(self, name).clamp_(min=0)
            elif extremes(getattr(self, name))[0] < 0:
                self._project_parametrized(name)
        _project_parts(self)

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

    def _keep(self, name: str, value: Tensor, *, learnable: bool = True) -> None:
        """Store a copy as a parameter or a buffer. `_linked` passes derivatives on to `value`."""
        bare = peek(value.detach())
        if bare is not None and bare.shape != value.shape:
            raise InputError(
                f"vmap cannot run over the {name} of a new {type(self).__name__}. Build one beforehand, and "
                "use torch.func.functional_call."
            )
        copy = value.detach().clone()
        if learnable:
            self.register_parameter(name, nn.Parameter(copy))
        else:
            self.register_buffer(name, copy)
        if bare is not None and carries_derivative(value):
            vars(self).setdefault("_origins", _Origins())[name] = (value, copy.clone())

    def _keep_number(self, name: str, value: ArrayLike, *, learnable: bool = True) -> None:
        number = as_tensor(value, name)
        if number.numel() != 1 or not np.isfinite(extremes(number)).all():
            raise InputError(f"{name} must be one finite number, not {value!r}.")
        self._keep(name, number.reshape(()), learnable=learnable)

    def _settle(self, device: torch.device) -> None:
        """Ends a constructor: checks what was kept, and gathers it on one device."""
        self._check()
        if any(tensor.device != device for tensor in (*self.parameters(), *self.buffers())):
            self.to(device)
        if origins := vars(self).get("_origins"):
            origins.first = {name: value.detach().clone() for name, value in self.named_parameters()}

    def _linked(self, name: str) -> Tensor:
        """That attribute, with the derivatives of the tensor that it was copied from while neither has changed.

        Once the module is trained on its own, it is no longer a function of that tensor, whose graph may be freed.
        """
        own, origins = getattr(self, name), vars(self).get("_origins")
        if not origins or name not in origins:
            return own
        (source, then), now = origins[name], dict(self.named_parameters())
        if name in origins.first and not isinstance(
            own, nn.Parameter
        ):  # lent by `functional_call`, or parametrized
            return own
        pairs = [
            (now[key], first)
            for key, first in origins.first.items()
            if isinstance(now.get(key), nn.Parameter)
        ]
        if not all(_same(*pair) for pair in (*pairs, (source, then))):
            origins.clear()
        return with_derivative_of(own, source.to(own)) if origins and _same(own, then) else own


def _same(now: Tensor, then: Tensor) -> bool:
    return now.shape == then.shape and not any(extremes(now.detach() - then.to(now)))


def _project_parts(module: nn.Module) -> None:
    for part in module.children():
        if isinstance(part, Bounded):
            part.project_()
        else:
            _project_parts(part)
