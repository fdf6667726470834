"""Helpers that find, keep or refuse derivatives that would otherwise be lost silently."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .messages import InputError
from .tensors import ArrayLike, has_storage

_FORWARD_LOCKS = {os.getpid(): threading.RLock()}  # by process, since a fork may copy a lock that is held


def carries_derivative(value: object) -> bool:
    """Tell whether it is a tensor that either mode of autograd follows."""
    return isinstance(value, Tensor) and (
        (value.requires_grad and torch.is_grad_enabled()) or not has_storage(value) or has_tangent(value)
    )


def only_backward(*tensors: Tensor) -> bool:
    """Tell whether autograd follows some of them, and in no other way than by a plain backward pass."""
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
        return False
    return all(has_storage(tensor) and not has_tangent(tensor) for tensor in tensors)


def asks_for_gradient(value: object) -> bool:
    """Tell whether its graph has a leaf that is no `nn.Parameter`, which shows that the user wants a gradient."""
    if not (isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()):
        return False
    if value.grad_fn is None:
        return not isinstance(value, nn.Parameter)
    waiting: list[Any] = [value.grad_fn]
    seen: set[Any] = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if hasattr(node, "variable") and not isinstance(node.variable, nn.Parameter):
                return True
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def check_constant(where: str, **values: ArrayLike) -> None:
    """Refuse a tangent in inputs that have no derivative. A gradient only warns, as data often comes from a graph."""
    for name, value in values.items():
        for part in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(part, Tensor):
                continue
            text = f"{where} has no derivative in {name}, and takes it as a constant. Pass it detached."
            if has_tangent(part) or (part.requires_grad and not has_storage(part)):
                raise InputError(text)
            if asks_for_gradient(part):
                warnings.warn(text, stacklevel=3)
                break


def between(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Clamp, with half the derivative at each limit, so that two neighbouring cells count their shared edge once."""
    return torch.minimum(torch.maximum(value, low), high)


def with_derivative_of(value: Tensor, other: Tensor) -> Tensor:
    """Return `value` to the last bit, with the derivatives of `other` added to its own."""
    return value + (other - other.detach())


def outside_inference_mode() -> torch.inference_mode | nullcontext:
    """Return a context that leaves inference mode, which drops tangents and gradients alike."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


@contextmanager
def forward_mode() -> Iterator[None]:
    """Enclose a forward-mode pass. Its level is global to the process, so threads take turns."""
    with _FORWARD_LOCKS.setdefault(os.getpid(), threading.RLock()), outside_inference_mode(), torch.no_grad():
        yield


def in_forward_mode() -> bool:
    """Tell whether a level of forward-mode differentiation may be open."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def has_tangent(tensor: Tensor) -> bool:
    """Tell whether the tensor has a forward-mode tangent."""
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None
