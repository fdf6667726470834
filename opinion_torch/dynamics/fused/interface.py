"""What the sweeps ask of a compiled operator.

Such an operator is a named tuple of work arrays for one thread, whose methods have the names and arguments of the
functions here. numba cannot call a method of a tuple, so each function stands for the method of its first argument.
Its class method `of` makes the arrays, given the names of the gradients that are wanted.

A row holds cell k at `PAD + k`, with zeros on both sides. A state is a stack of rows: the density, then its tangents.
`tensors` are the fields of the operator in torch, each flattened to (orders, 1 or populations, entries). Order 0 is
the value and any others are its tangents. A field that is None has no orders.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload
from numpy import ndarray, uintp

from .lanes import WIDTH, Lanes, fill, load, store

PAD = 2 * WIDTH
# Without reference counting, passing a row to a function costs nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = njit(**_OPTIONS)
inlined = njit(inline="always")  # It suits a function that returns vectors or a view of an array.


def _method(function: Callable) -> Callable:
    @overload(function, jit_options=_OPTIONS, strict=False)
    def _(operator: Any, *arguments: Any) -> Callable:
        return getattr(operator.instance_class, function.__name__)

    return function


@_method
def take(operator: Any, tensors: tuple, population: int) -> None:
    """Copy this population's kernel into the work arrays."""


@_method
def rhs(operator: Any, state: ndarray, notes: ndarray, out: ndarray) -> None:
    """Set each row of `out` to the rate of change of that row of `state`. `vjp` may reuse `notes[0]`."""


@_method
def vjp(operator: Any, f: ndarray, note: ndarray, g: ndarray, out: ndarray) -> None:
    """Set out = ∂(g·df/dt)/∂f, and add the derivatives in the kernel to those that the operator holds."""


@_method
def give(operator: Any, tensors: tuple, population: int, gradients: tuple, row: int) -> None:
    """Move the derivatives that the operator holds into this row of `gradients`, which match `tensors`."""


@inlined
def row_of(tensor: ndarray, order: int, population: int) -> ndarray:
    """Return a population's entries, which may be those that all share."""
    return tensor[order, population % tensor.shape[1]]


@inner
def copy(out: ndarray, values: ndarray, count: int) -> None:
    for i in range(count):
        out[uintp(i)] = values[uintp(i)]  # An unsigned index spares numba's test for a negative one.


@inner
def clear(out: ndarray) -> None:
    """Zero an array of whole blocks, which is faster than assigning to a slice."""
    for at in range(0, out.size, WIDTH):
        store(out, at, fill(0.0))


@inner
def add_block(out: ndarray, at: int, value: Lanes) -> None:
    store(out, at, load(out, at) + value)


def aligned(*shapes: tuple[int, ...], make: Callable = np.zeros) -> list[ndarray]:
    """Return arrays that each start on a cache line, so that a block of cells straddles none."""
    sizes = [math.prod(shape) for shape in shapes]
    memory, arrays = make(sum(sizes) + 8 * len(sizes)), []
    first = -memory.ctypes.data // 8 % 8
    for shape, size in zip(shapes, sizes):
        arrays.append(memory[first : first + size].reshape(shape))
        first += size + -size % 8
    return arrays
