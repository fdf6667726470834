"""This module keeps the solver out of `torch.compile`, which can trace neither its NumPy nor its numba."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import torch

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
