"""Compiled algebra on small matrices, whose rows are padded with zeros to whole blocks of lanes."""

import numpy as np
from numba import njit
from numpy import ndarray, uintp

from ...dynamics.fused.interface import inner
from ...dynamics.fused.lanes import WIDTH, broadcast, fill, load, store, total


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def zeros(count: int, orders: int, rows: int, width: int) -> ndarray:
    """An array of zeros that begins on a cache line, since a load that straddles two is slower."""
    size = count * orders * rows * width
    flat = np.zeros(size + 8)
    skip = -np.intp(flat.ctypes.data // 8) % 8
    return flat[skip : skip + size].reshape(count, orders, rows, width)


@inner
def mix(out: ndarray, a: float, x: ndarray, b: float, y: ndarray) -> None:
    """Set out = a·x + b·y. An `x` or `y` of one row stands for all rows."""
    width = out.shape[1]
    down_x, down_y = width * (len(x) > 1), width * (len(y) > 1)
    for at in range(0, width, WIDTH):
        for row in range(len(out)):
            mixed = fill(a) * load(x, row * down_x + at) + fill(b) * load(y, row * down_y + at)
            store(out, row * width + at, mixed)


@inner
def dot(x: ndarray, y: ndarray) -> float:
    sums = fill(0.0)
    for at in range(0, x.size, WIDTH):
        sums += load(x, at) * load(y, at)
    return total(sums)


@inner
def product(out: ndarray, left: ndarray, down: int, across: int, right: ndarray, add: int) -> None:
    """Set `out` to left @ right, or add that to it. The entries of `left` have the strides `down` and `across`."""
    width = out.shape[1]
    for at in range(0, width, WIDTH):
        # Two rows share each load of `right`. An odd last row is done twice.
        for row in range(0, len(out), 2):
            below = min(row + 1, len(out) - 1)
            upper = lower = fill(0.0)
            if add:
                upper, lower = load(out, row * width + at), load(out, below * width + at)
            for k in range(len(right)):
                block = load(right, k * width + at)
                upper += broadcast(left, row * down + k * across) * block
                lower += broadcast(left, below * down + k * across) * block
            store(out, row * width + at, upper)
            store(out, below * width + at, lower)


@inner
def transpose(out: ndarray, matrix: ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[uintp(i), uintp(j)] = matrix[uintp(j), uintp(i)]
