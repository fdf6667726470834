"""Choosing a device, reaching it in few transfers, and keeping the bookkeeping off it."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .messages import InputError, option
from .tensors import first_tensor
from .threads import one_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def choose_device(device: str | torch.device) -> torch.device:
    """The device, once it has been seen to hold a float64 number."""
    try:
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.tolist()
    except Exception as error:  # each backend reports its absence in a way of its own
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"The device {str(device)!r} cannot be used with torch {torch.__version__}: {cause}. It has to be "
            f"present and to support float64. Install a torch that is built for it, or use {option('device', 'cpu')}."
        ) from None
    return probe.device


def home_of(*values: object) -> torch.device:
    """Where a module made of these belongs: with the first that is a tensor, or else on the default device."""
    first = first_tensor(values)
    return (torch.empty(0) if first is None else first).device


def move_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Move them in one transfer for each dtype. Derivatives pass through."""
    moved = list(tensors)
    for kind in {(tensor.dtype, tensor.device) for tensor in tensors if tensor.device != device}:
        places = [place for place, tensor in enumerate(tensors) if (tensor.dtype, tensor.device) == kind]
        packed = torch.cat([tensors[place].reshape(-1) for place in places]).to(device)
        for place, part in zip(places, packed.split([tensors[place].numel() for place in places])):
            moved[place] = part.reshape(tensors[place].shape)
    return moved


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make new tensors on the CPU whatever the default device, for code that shares them with NumPy."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            if home_of().type != "cpu":  # the context slows every operation, so it is entered only at need
                stack.enter_context(torch.device("cpu"))
            return function(*arguments, **options)

    return wrapper


def with_plain_torch_state(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator that runs a call with the CPU as the default device, on one thread and outside inference mode.

    It is for long calls that take derivatives for their own use. It adds one frame, which the `stacklevel`
    of a warning has to count.
    """

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            if torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
            if home_of().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            return function(*arguments, **options)

    return wrapper
