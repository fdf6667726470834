"""Turn users' lists and arrays into tensors, and look at values where there are any."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from .messages import InputError, RunTooLargeError

ArrayLike = Any  # a number, a nested list, a NumPy array or a tensor
FEW = 128  # Up to this many numbers are quicker to look at as a list than through torch.
_count_modes = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)  # One is the safe answer.


def as_array(value: ArrayLike, name: str) -> np.ndarray:
    """Return a float64 NumPy copy."""
    try:
        if isinstance(value, Tensor) and in_transform():  # there torch 2.4 can read only single numbers
            value = np.reshape([entry.item() for entry in value.detach().flatten()], value.shape)
        elif isinstance(value, Tensor):  # a list is slow for many numbers, but it can be had of any tensor
            plain = type(value) is Tensor and value.dtype == torch.float64
            value = value.numpy(force=True) if plain and has_storage(value) else value.tolist()
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in a rectangular list, array or tensor: {error}") from None


def as_tensor(value: ArrayLike, name: str, like: Tensor | None = None) -> Tensor:
    """Convert to the dtype and device of `like`, or else to float64, and keep the autograd graph."""
    if isinstance(value, Tensor):
        if value.is_inference() and not torch.is_inference_mode_enabled():
            value = value.clone()  # autograd refuses to save a tensor that was made in inference mode
    elif (first := first_tensor(value)) is not None:
        parts = [as_tensor(part, name).to(first.device) for part in value]  # NumPy would drop the derivatives
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{name} must be tensors of one shape.")
        value = torch.stack(parts)
    else:
        value = torch.from_numpy(as_array(value, name))
    dtype = torch.float64 if like is None else like.dtype
    if value.dtype == dtype and (like is None or (value.is_cpu and like.is_cpu)):
        return value
    return value.to(dtype) if like is None else value.to(like.device, dtype)


def first_tensor(value: ArrayLike) -> Tensor | None:
    """Return the value if it is a tensor, or else the first one in it at any depth of lists."""
    if isinstance(value, list | tuple):
        found = (first_tensor(part) for part in value if not isinstance(part, float))
        return next((part for part in found if part is not None), None)
    return value if isinstance(value, Tensor) else None


def has_storage(tensor: Tensor) -> bool:
    """Tell whether it has memory of its own, which the wrappers of `torch.func` and of batched gradients lack."""
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return False
    return True


def in_transform() -> bool:
    """Tell whether a `torch.func` transform may be running. Yes is the safe answer if torch no longer tells."""
    return getattr(torch._C, "_are_functorch_transforms_active", lambda: True)()


def is_ordinary(tensor: Tensor) -> bool:
    """Tell whether it is a plain CPU tensor, and no transform or dispatch mode is active."""
    plain = type(tensor) in (Tensor, Parameter) and tensor.is_cpu
    return plain and not (in_transform() or _count_modes()) and has_storage(tensor)


def as_list(tensor: Tensor) -> list[float]:
    """Return the entries of an ordinary tensor. A NumPy view would forbid its owner ever to resize it."""
    return (tensor if tensor.ndim == 1 else tensor.detach().flatten()).tolist()


def _unwrapped(tensor: Tensor) -> Tensor:
    if hasattr(torch.func, "debug_unwrap"):
        return torch.func.debug_unwrap(tensor)
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):  # releases from before the public name
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def peek(tensor: Tensor) -> Tensor | None:
    """Return the bare values of a tensor, for checks and step sizes; None for meta and fake tensors.

    Under `torch.func.vmap` the whole batch is returned, with the batch axis anywhere.
    """
    tensor = _unwrapped(tensor)
    return None if tensor.untyped_storage().device.type == "meta" else tensor


def largest(tensor: Tensor) -> float:
    """Return the largest entry, NaN if any is NaN, and 0 where there are no values to look at."""
    if 0 < tensor.numel() <= FEW and is_ordinary(tensor):
        few = as_list(tensor)
        return math.nan if any(map(math.isnan, few)) else float(max(few))
    values = peek(tensor.detach().max()) if tensor.numel() else None
    return 0.0 if values is None else float(values.max())


def extremes(tensor: Tensor) -> tuple[float, float]:
    """Return the least and the largest entry, as `largest` gives them, in one transfer from a device."""
    if 0 < tensor.numel() <= FEW and is_ordinary(tensor):
        few = as_list(tensor)
        return (math.nan, math.nan) if any(map(math.isnan, few)) else (min(few), max(few))
    values = peek(tensor.detach()) if tensor.numel() else None
    if values is None:
        return 0.0, 0.0
    with torch.no_grad():
        ends = peek(torch.stack([values.min(), values.max()]))
    # Within a transform, torch 2.4 can read single numbers but cannot make a list.
    lowest, highest = (0.0, 0.0) if ends is None else map(float, ends.cpu())
    return lowest, highest


def check_finite(tensor: Tensor, name: str) -> None:
    """Raise unless every entry is finite."""
    if not (size := largest(tensor.detach().abs())) < math.inf:
        raise (RunTooLargeError if size > 0 else InputError)(f"{name} must be finite, but holds {size:g}.")


def check_nonnegative(tensor: Tensor, name: str, cure: str = "") -> None:
    """Raise unless every entry is finite and at least zero."""
    lowest, highest = extremes(tensor)
    if not (lowest >= 0 and highest < float("inf")):
        found, refusal = (highest, RunTooLargeError) if lowest >= 0 else (lowest, InputError)
        raise refusal(f"{name} must be finite and nonnegative, but holds {found:g}. {cure}".strip())
