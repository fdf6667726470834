"""A solver's steps depend on its values, so `torch.compile` skips it, and other tracers are refused."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import torch

from .._support.messages import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def outside_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply `torch.compiler.disable`, but only once the compiler is loaded, since loading it takes seconds."""
    disabled = cache(lambda: torch.compiler.disable(function))

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # The compiler warns of any cache that it meets.
            return torch.compiler.disable(function)(*arguments, **options)
        if "torch._dynamo" in sys.modules:  # Every optimizer of torch loads it.
            return disabled()(*arguments, **options)
        return function(*arguments, **options)

    return wrapper


def refuse_tracing(solver: object) -> None:
    """Raise under `torch.export`, `torch.jit.trace` or `make_fx`, whose graph would fix the number of steps."""
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")  # Nothing can be recording without it.
    recording = getattr(proxies, "get_proxy_mode", None) or getattr(proxies, "get_innermost_proxy_mode", bool)
    if torch.jit.is_tracing() or torch.compiler.is_compiling() or recording():
        raise InputError(
            f"{type(solver).__name__} cannot be traced or exported, because the number of its time steps depends on "
            "the kernel's values and on the times. Trace the kernel alone, or save the solver with torch.save."
        )
