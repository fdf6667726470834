"""A kernel or term copies its arguments into parameters, and this module keeps each copy tied to its source.

A copy passes its derivatives on to the tensor that it was made from, for as long as it is a function of that
tensor. If the tensor is a leaf of the user's, the copy also follows when an optimizer moves it. All of that happens
when the attribute is read, so a `forward` just says `self.values`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._support.derivatives import carries_derivative, only_backward, with_derivative_of
from .._support.devices import home_of
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, extremes, in_transform, peek

# Outside a computation an attribute has to be the `nn.Parameter` itself, for optimizers and for `.grad`.
_COMPUTING = ContextVar("computing", default=False)
# This marks the parameters of kernels and terms. One that is built from `truth.values` does not follow `truth`.
_OWNED = "_of_kernel_or_term"


def copy_of(value: ArrayLike, name: str) -> Tensor:
    """Return a detached float64 copy of a constructor's argument."""
    tensor = as_tensor(value, name).detach()
    bare = peek(tensor)
    if bare is not None and bare.shape != tensor.shape:
        raise InputError(
            f"vmap cannot run over the {name} of a new kernel or term. Build one beforehand, and use "
            "torch.func.functional_call."
        )
    return tensor.clone()


def copy_of_number(value: ArrayLike, name: str) -> Tensor:
    """Return `copy_of` an argument that has to be one finite number."""
    number = copy_of(value, name)
    if number.numel() != 1 or not np.isfinite(extremes(number)).all():
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return number.reshape(()).clone()


class CopiesArguments(nn.Module):
    """This base class ties the parameters and buffers of a module to the tensors that they were copied from."""

    def _copied_from(self, **arguments: ArrayLike) -> None:
        """End a constructor, given the argument behind each attribute.

        This checks the values, and moves the module to the device of its parts, or else of the first tensor given.
        """
        self._check()
        parts = [parameter for part in self.children() for parameter in part.parameters()]
        device = home_of(*parts, *arguments.values())
        if any(tensor.device != device for tensor in (*self.parameters(), *self.buffers())):
            self.to(device)
        for name, value in arguments.items():
            if any(map(carries_derivative, _tensors_in(value))) and peek(getattr(self, name)) is not None:
                vars(self).setdefault("_links", _Links())[name] = _Link(self, name, value)

    def _check(self) -> None:
        """Raise if a parameter has a value that it may not have."""

    def _computing(self) -> AbstractContextManager:
        """Return a context in which each copy is read with the derivatives of its source."""
        return _computing() if self.__dict__.get("_links") else nullcontext()

    def _project_source(self, name: str) -> None:
        """Move the tensor that this attribute follows back to zero, or the attribute would part from it."""
        getattr(self, name)  # This drops the link if the attribute was trained on its own.
        link = vars(self).get("_links", {}).get(name)
        if link is not None and link.follows and extremes(link.source())[0] < 0:
            for tensor in _tensors_in(link.argument()):
                tensor.detach().clamp_(min=0)

    def _follow_sources(self) -> None:
        for name in list(vars(self).get("_links", ())):
            getattr(self, name, None)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        with self._computing():
            return super().__call__(*arguments, **options)

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        own, links = super().__getattr__(name), self.__dict__.get("_links")
        link = links.get(name) if links else None
        if link is None or not isinstance(own, Tensor):
            return own
        if link.is_parameter and not isinstance(own, nn.Parameter):  # `functional_call` has lent another.
            return own
        if link.is_broken(self, own):
            self.__dict__["_links"].pop(name, None)
            if link.warning:
                warnings.warn(link.warning, stacklevel=2)
            return own
        return link.read(own)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._mark_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark_parameters()

    def __getstate__(self) -> dict[str, Any]:
        self._follow_sources()
        return super().__getstate__()

    def _save_to_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._follow_sources()
        super()._save_to_state_dict(*arguments, **options)

    def _mark_parameters(self) -> None:
        for parameter in self._parameters.values():
            if parameter is not None:
                setattr(parameter, _OWNED, True)


class _Links(dict):
    """These are a module's links by name. A deep copy or a pickle of the module has none."""

    def __reduce__(self) -> tuple:
        return dict, ()


class _Link:
    """A link ties one copy to its source, and remembers their values from when they last agreed."""

    def __init__(self, module: nn.Module, name: str, argument: ArrayLike) -> None:
        own, self.name = getattr(module, name), name
        leaves = [_leaf_under(tensor) for tensor in _tensors_in(argument) if carries_derivative(tensor)]
        self.follows = all(leaf is not None and not hasattr(leaf, _OWNED) for leaf in leaves)
        self.argument = _reader(argument if self.follows else as_tensor(argument, name), self.follows)
        self.is_parameter, self.shape = isinstance(own, nn.Parameter), own.shape
        self.agreed = self.source().detach().clone()
        self.parameters = {key: value.detach().clone() for key, value in module.named_parameters()}
        self.warning = ""
        if self.follows and any(isinstance(leaf, nn.Parameter) for leaf in leaves):
            self.warning = (
                f"{type(module).__name__}.{name} is a copy of your nn.Parameter and was changed on its own, so "
                "yours gets no more gradients. Optimize only one of the two, and pass yours with .detach() if it is "
                "only a starting value."
            )

    def source(self) -> Tensor:
        return as_tensor(self.argument(), self.name).reshape(self.shape)

    def is_broken(self, module: nn.Module, own: Tensor) -> bool:
        """Tell whether the copy has ceased to be a function of its source."""
        if self.follows:
            return self.is_parameter and not (_same(own, self.agreed) or _same(own, self.source()))
        # Any step of an optimizer comes after a backward pass, which may have freed the source's graph.
        now = {key: value for key, value in module.named_parameters() if isinstance(value, nn.Parameter)}
        pairs = [(now[key], first) for key, first in self.parameters.items() if key in now]
        return not all(_same(*pair) for pair in (*pairs, (self.source(), self.agreed)))

    def read(self, own: Tensor) -> Tensor:
        """Return the copy at its source's present value, and in a computation with its derivatives too."""
        if not (self.is_parameter or _same(own, self.agreed)):  # This buffer was replaced or lent.
            return own
        source = self.source()
        if not _same(source, self.agreed):
            if in_transform():  # `torch.func` forbids writing to a tensor from outside it.
                return with_derivative_of(source.to(own), own) if _COMPUTING.get() else own
            self.agreed = source.detach().clone()
            own.detach().copy_(self.agreed)
        return with_derivative_of(own, source.to(own)) if _COMPUTING.get() else own


@contextmanager
def _computing() -> Iterator[None]:
    token = _COMPUTING.set(True)
    try:
        yield
    finally:
        _COMPUTING.reset(token)


def _tensors_in(value: ArrayLike) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in _tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def _leaf_under(tensor: Tensor) -> Tensor | None:
    """Return the trainable leaf that this tensor is or is a view of, if there is one."""
    if not only_backward(tensor):
        return None
    base = tensor if tensor.is_leaf else tensor._base
    return base if base is not None and base.is_leaf and base.requires_grad else None


def _reader(value: ArrayLike, renew_views: bool) -> Callable[[], ArrayLike]:
    """Return a function that gives the argument again.

    A view is taken anew once its base has changed, since autograd then refuses those that came from `unbind`.
    """
    if isinstance(value, list | tuple):
        parts = [_reader(part, renew_views) for part in value]
        return lambda: [part() for part in parts]
    leaf = _leaf_under(value) if renew_views and isinstance(value, Tensor) else None
    if leaf is None or leaf is value:
        return lambda: value
    offset, memory = value.storage_offset() - leaf.storage_offset(), (leaf._version, leaf.data_ptr())

    def view() -> Tensor:
        if (leaf._version, leaf.data_ptr()) == memory:
            return value
        return leaf.as_strided(value.shape, value.stride(), leaf.storage_offset() + offset)

    return view


def _same(now: Tensor, then: Tensor) -> bool:
    return now.shape == then.shape and not any(extremes(now.detach() - then.detach().to(now)))
