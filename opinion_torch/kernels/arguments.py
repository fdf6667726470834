"""The tie between a constructor's argument and the parameter that a kernel or term copies it into.

A copy passes its derivatives on to the tensor that it was made from, for as long as it is a function of that
tensor. If the tensor is a leaf of the user's, the copy also follows when an optimizer moves it, and a deep copy or a
pickle that holds both keeps them tied. All of that happens when the attribute is read, so a `forward` just says
`self.values`.
"""

import warnings
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Self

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
    """A base class that ties the parameters and buffers of a module to the tensors that they were copied from."""

    def _copied_from(self, **arguments: ArrayLike) -> None:
        """Tie each named attribute to the argument that it was copied from. A constructor calls this last.

        It also checks the values, and moves the module to the device of its parts, or else of the first tensor given.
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
        """Clamp the attribute's source at zero. Clamping only the copy would break the tie between the two."""
        getattr(self, name)  # This drops the link if the attribute was trained on its own.
        link = vars(self).get("_links", {}).get(name)
        if link is not None and link.follows and extremes(link.source())[0] < 0:
            for tensor in _tensors_in(_resolved(link.argument)):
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
        if link.has_lost_source():
            self.__dict__["_links"].pop(name, None)
            return own
        if own is link.own:  # Otherwise it was replaced, or `functional_call` has lent another for a while.
            if not link.is_broken(self):
                return link.read()
            self.__dict__["_links"].pop(name, None)
        if link.warning:
            warnings.warn(link.warning, stacklevel=2)
        return own

    def named_modules(self, *arguments: Any, **options: Any) -> Any:
        """Update the copies first. `parameters()` and `buffers()` call this, also those of an enclosing model."""
        for link in list(vars(self).get("_links", {}).values()):
            link.refresh()
        return super().named_modules(*arguments, **options)

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """Move the links to the new buffers that `.to()` makes."""
        self._follow_sources()
        super()._apply(*arguments, **options)
        for name, link in vars(self).get("_links", {}).items():
            link.own = self._parameters.get(name, self._buffers.get(name, link.own))
        return self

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

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._follow_sources()  # Otherwise the source's last step would overwrite what is loaded.
        super()._load_from_state_dict(*arguments, **options)

    def _mark_parameters(self) -> None:
        for parameter in self._parameters.values():
            if parameter is not None:
                setattr(parameter, _OWNED, True)


class _Links(dict):
    """A module's links by name. A graph cannot be copied, so copies and pickles keep only those that follow."""

    def __reduce__(self) -> tuple:
        return dict, ([(name, link) for name, link in self.items() if link.follows],)


class _Link:
    """The tie of one copy to its source, with their value from when they last agreed."""

    def __init__(self, module: nn.Module, name: str, argument: ArrayLike) -> None:
        self.own, self.name, self.refreshed = getattr(module, name), name, False
        leaves = [_leaf_under(tensor) for tensor in _tensors_in(argument) if carries_derivative(tensor)]
        self.follows = all(leaf is not None and not hasattr(leaf, _OWNED) for leaf in leaves)
        self.views: list[_View] = []
        self.argument = self._with_views(argument) if self.follows else as_tensor(argument, name)
        self.agreed = self.source().detach().clone()
        trained = () if self.follows else module.named_parameters()
        self.parameters = {key: value.detach().clone() for key, value in trained}
        self.warning = ""
        if self.follows and any(isinstance(leaf, nn.Parameter) for leaf in leaves):
            self.warning = (
                f"{type(module).__name__}.{name} is a copy of your nn.Parameter and was changed or replaced on its "
                "own, so yours gets no more gradients. Optimize only yours, and for torch.func.functional_call build "
                "the copy in your forward. Pass yours with .detach() if it is only a starting value."
            )

    def source(self) -> Tensor:
        return as_tensor(_resolved(self.argument), self.name).reshape(self.own.shape)

    def has_lost_source(self) -> bool:
        """Tell whether the module was copied or pickled without the owner of its source."""
        return not all(view.hold() for view in self.views)

    def is_broken(self, module: nn.Module) -> bool:
        """Tell whether the copy has ceased to be a function of its source."""
        if self.follows:  # An optimizer or an average may have changed both, and then the source counts.
            return not (self.refreshed or _same(self.own, self.agreed)) and _same(self.source(), self.agreed)
        # Any step of an optimizer comes after a backward pass, which may have freed the source's graph.
        now = {key: value for key, value in module.named_parameters() if isinstance(value, nn.Parameter)}
        pairs = [(now[key], first) for key, first in self.parameters.items() if key in now]
        return not all(
            _same(*pair) for pair in (*pairs, (self.own, self.agreed), (self.source(), self.agreed))
        )

    def refresh(self) -> None:
        """Give the copy its source's value. The caller may go on to change both, so the next read does it again."""
        if not self.follows or in_transform() or self.has_lost_source():
            return
        if self.refreshed or not _same(self.source(), self.agreed):
            self.own.detach().copy_(self.source().detach())
            self.refreshed = True

    def read(self) -> Tensor:
        """Return the copy at its source's present value, and in a computation with its derivatives too."""
        own, source = self.own, self.source()
        if self.refreshed or not _same(source, self.agreed):
            if in_transform():  # `torch.func` forbids writing to a tensor from outside it.
                return with_derivative_of(source.to(own), own) if _COMPUTING.get() else own
            self.agreed, self.refreshed = source.detach().clone(), False
            own.detach().copy_(self.agreed)
        return with_derivative_of(own, source.to(own)) if _COMPUTING.get() else own

    def _with_views(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._with_views(part) for part in value]
        if not isinstance(value, Tensor) or (leaf := _leaf_under(value)) is None:
            return value
        self.views.append(_View(value, leaf))
        return self.views[-1]


class _View:
    """A trainable leaf of the user's, or a view of one, in a form that can be copied with that leaf."""

    def __init__(self, tensor: Tensor, leaf: Tensor) -> None:
        self.leaf: Any = leaf
        self.tensor, self.memory = tensor, (leaf._version, leaf.data_ptr())
        offset = tensor.storage_offset() - leaf.storage_offset()
        self.layout = None if tensor is leaf else (tensor.shape, tensor.stride(), offset)

    def __getstate__(self) -> dict[str, Any]:
        self.hold()
        return {"leaf": self.leaf, "layout": self.layout, "memory": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The new leaf is held weakly at first, so it lives on only if its owner was copied too."""
        vars(self).update(state, leaf=None if state["leaf"] is None else weakref.ref(state["leaf"]))

    def hold(self) -> bool:
        """Turn a weak reference to the leaf into a strong one, and tell whether the leaf still exists."""
        self.leaf = self.leaf() if isinstance(self.leaf, weakref.ref) else self.leaf
        return self.leaf is not None

    def read(self) -> Tensor:
        """Return the view, rebuilt if its base has changed, since autograd then refuses views from `unbind`."""
        if self.layout is None:
            return self.leaf
        if (self.leaf._version, self.leaf.data_ptr()) == self.memory:
            return self.tensor
        shape, stride, offset = self.layout
        return self.leaf.as_strided(shape, stride, self.leaf.storage_offset() + offset)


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


def _resolved(value: Any) -> Any:
    if isinstance(value, list):
        return [_resolved(part) for part in value]
    return value.read() if isinstance(value, _View) else value


def _same(now: Tensor, then: Tensor) -> bool:
    return now.shape == then.shape and not any(extremes(now.detach() - then.detach().to(now)))
