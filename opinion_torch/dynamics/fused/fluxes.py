"""The compiled twin of `FluxOperator`. Face m lies at `PAD + m` in a row, like the cell below it."""

import math
from collections.abc import Collection
from typing import NamedTuple

from numpy import ndarray

from ..fluxes import NOBODY, SMALL_PECLET, UPWIND_PECLET
from .interface import PAD, add_block, aligned, clear, copy, inlined, inner, row_of
from .lanes import STRIDE, WIDTH, Lanes, broadcast, fill, load, slide_up, store, total

PULL, DRIFT, DIFFUSION, WEIGHTS = range(4)  # This is the order of the tensors.


class Fluxes(NamedTuple):
    """The work arrays for aggregation.

    A matrix is flat, with its entry (j, m) at PAD + origin + j·stride + m. That suits diagonals, with a stride of −1,
    as well as full rows.

    Attributes:
        matrices: (orders, 1 or 2, entries), the pull, and the weights if the velocity is normalized.
        faces: (orders, 2, length), the drift and the diffusion.
        in_matrices, in_faces: the derivatives in those.
        products: (2, 2, length), the product of each matrix with the density, and its tangent or cotangent.
        slopes: (2, length), the derivatives of the flux in the velocity and in the diffusion.
        hops: (2, length), the rates of crossing each face upward and downward.
        heard: the density or a tangent, as a normalized velocity hears it.
        scratch: a row that nothing reads after the call that wrote it.
        reach: no face hears a cell that is further away than this.
    """

    matrices: ndarray
    in_matrices: ndarray
    faces: ndarray
    in_faces: ndarray
    products: ndarray
    slopes: ndarray
    hops: ndarray
    heard: ndarray
    scratch: ndarray
    cells: int
    origin: int
    stride: int
    reach: int

    @staticmethod
    def state_rows(directions: int) -> int:
        return 1 + directions

    @classmethod
    def of(cls, tensors: tuple, rows: int, cells: int, length: int, wanted: Collection[str]) -> "Fluxes":
        entries, count = tensors[PULL].shape[2], 2 if len(tensors[WEIGHTS]) else 1
        layout = (0, cells - 1, cells) if entries == cells * (cells - 1) else (entries // 2, -1, entries // 2)
        matrices, pair, row = (count, entries + 2 * PAD), (2, length), (length,)
        arrays = aligned((rows, *matrices), matrices, (rows, *pair), pair, (2, *pair), pair, pair, row, row)
        return cls._make([*arrays, cells, *layout])

    def take(self, tensors: tuple, population: int) -> None:
        for place, tensor in enumerate(tensors):
            laid_out = self.matrices if place in (PULL, WEIGHTS) else self.faces
            for order in range(len(tensor)):
                copy(laid_out[order, place // 2, PAD:], row_of(tensor, order, population), tensor.shape[2])

    def rhs(self, state: ndarray, notes: ndarray, out: ndarray) -> None:
        f, velocity, (products, moved) = state[0], notes[0], (self.products[0], self.products[1])
        normalized, (up, down), flux = self.matrices.shape[1] == 2, (self.hops[0], self.hops[1]), self.scratch
        clear(products)
        _add_products(self, self.matrices[0], _heard(self, f, f), products)
        for m in range(PAD, PAD + self.cells - 1):
            pulled = products[0, m] / (products[1, m] + NOBODY) if normalized else products[0, m]
            velocity[m] = pulled + self.faces[0, 0, m]
        _linearize(self, f, velocity)
        for row, values in enumerate(state):
            # No face follows the last cell, so its hops are zero.
            for m in range(PAD, PAD + self.cells, WIDTH):
                store(flux, m, load(up, m) * load(values, m) - load(down, m) * load(values, m + 1))
            if row:
                clear(moved)
                _add_products(self, self.matrices[row], _heard(self, f, f), moved)
                _add_products(self, self.matrices[0], _heard(self, values, f), moved)
                for m in range(PAD, PAD + self.cells - 1):
                    faster, weight = moved[0, m], products[1, m] + NOBODY
                    if normalized:
                        faster = (faster - products[0, m] / weight * moved[1, m]) / weight
                    flux[m] += self.slopes[0, m] * (faster + self.faces[row, 0, m])
                    flux[m] += self.slopes[1, m] * self.faces[row, 1, m]
            for m in range(PAD, PAD + self.cells, WIDTH):
                store(out[row], m, load(flux, m - 1) - load(flux, m))

    def vjp(self, f: ndarray, note: ndarray, g: ndarray, out: ndarray) -> None:
        products, worth, normalized = self.products[0], self.products[1], self.matrices.shape[1] == 2
        heard, (up, down) = _heard(self, f, f), (self.hops[0], self.hops[1])
        _linearize(self, f, note)
        for m in range(PAD, PAD + self.cells, WIDTH):
            above, below = load(g, m + 1) - load(g, m), load(g, m) - load(g, m - 1)
            store(out, m, above * load(up, m) - below * load(down, m - 1))
            store(worth[0], m, above * load(self.slopes[0], m))
            for part, summed in enumerate(self.in_faces):
                add_block(summed, m, above * load(self.slopes[part], m))
        if normalized:
            clear(products)
            _add_products(self, self.matrices[0], heard, products)
            for m in range(PAD, PAD + self.cells - 1):
                worth[0, m] /= products[1, m] + NOBODY
                worth[1, m] = -worth[0, m] * products[0, m] / (products[1, m] + NOBODY)
        for which in range(self.matrices.shape[1]):
            _add_outer_product(self, heard, worth[which], self.in_matrices[which])
            _weigh_faces(self, self.matrices[0, which], worth[which], self.scratch)
            for j in range(PAD, PAD + self.cells):
                out[j] += 0 if normalized and f[j] < 0 else self.scratch[j]

    def give(self, tensors: tuple, population: int, gradients: tuple, row: int) -> None:
        for place, gradient in enumerate(gradients):
            held = self.in_matrices if place in (PULL, WEIGHTS) else self.in_faces
            if len(tensors[place]):
                copy(gradient[row], held[place // 2, PAD:], gradient.shape[1])
        self.in_matrices[:] = 0
        self.in_faces[:] = 0


@inlined
def _heard(work: Fluxes, values: ndarray, f: ndarray) -> ndarray:
    """Return the values as the matrices see them. A normalized velocity does not hear the cells where f is negative."""
    if work.matrices.shape[1] == 1:
        return values
    for at in range(PAD, PAD + work.cells):
        work.heard[at] = 0 if f[at] < 0 else values[at]
    return work.heard


@inner
def _sum_of_windows(factors: ndarray, at: int, way: int, values: ndarray, begin: int, count: int) -> Lanes:
    """Return Σ factors[at + way·i]·values[begin + i : begin + i + WIDTH] over i < count.

    Windows that lie a register apart overlap in all but one register, so each slides on from the last. Each turn takes
    two of them, for speed, so the terms just beyond `count` must be zero.
    """
    summed = fill(0.0)
    for first in range(min(STRIDE, count)):
        window = load(values, begin + first)
        for i in range(first, count, 2 * STRIDE):
            following = slide_up(window, values, begin + i + STRIDE)
            one, other = broadcast(factors, at + way * i), broadcast(factors, at + way * (i + STRIDE))
            summed += one * window + other * following
            window = slide_up(following, values, begin + i + 2 * STRIDE)
    return summed


@inner
def _add_products(work: Fluxes, matrices: ndarray, heard: ndarray, out: ndarray) -> None:
    """Add heard·matrix to each row of `out`."""
    for which, matrix in enumerate(matrices):
        for m in range(0, work.cells - 1, WIDTH):
            begin, summed = PAD + work.origin + m, load(out[which], PAD + m)
            if work.stride > 0:
                for j in range(work.cells):
                    summed += broadcast(heard, PAD + j) * load(matrix, begin + j * work.stride)
            else:
                low, high = max(0, m - work.reach + 1), min(work.cells, m + WIDTH + work.reach) - 1
                summed += _sum_of_windows(heard, PAD + high, -1, matrix, begin - high, high + 1 - low)
            store(out[which], PAD + m, summed)


@inner
def _weigh_faces(work: Fluxes, matrix: ndarray, seeds: ndarray, out: ndarray) -> None:
    """Set out = matrix·seeds."""
    if work.stride > 0:
        for j in range(work.cells):
            summed = fill(0.0)
            for m in range(0, work.cells - 1, WIDTH):
                summed += load(seeds, PAD + m) * load(matrix, PAD + j * work.stride + m)
            out[PAD + j] = total(summed)
        return
    for j in range(0, work.cells, WIDTH):
        low, stop = max(-work.reach, 1 - WIDTH - j), min(work.reach, work.cells - 1 - j)  # They bound m − j.
        summed = _sum_of_windows(matrix, PAD + work.origin + low, 1, seeds, PAD + j + low, stop - low)
        store(out, PAD + j, summed)


@inner
def _add_outer_product(work: Fluxes, heard: ndarray, seeds: ndarray, matrix: ndarray) -> None:
    """Add heard[j]·seeds[m] to each entry (j, m). A diagonal is summed in registers, since its stores would overlap."""
    if work.stride > 0:
        for j in range(work.cells):
            for m in range(0, work.cells - 1, WIDTH):
                add_block(matrix, PAD + j * work.stride + m, broadcast(heard, PAD + j) * load(seeds, PAD + m))
        return
    for offset in range(-work.reach, work.reach, WIDTH):  # It is m − j.
        low, stop = max(0, 1 - WIDTH - offset), min(work.cells, work.cells - offset)
        summed = _sum_of_windows(heard, PAD + low, 1, seeds, PAD + low + offset, stop - low)
        add_block(matrix, PAD + work.origin + offset, summed)


@inner
def _linearize(work: Fluxes, f: ndarray, velocity: ndarray) -> None:
    """Fill in the `hops` and the `slopes`."""
    for m in range(PAD, PAD + work.cells - 1):
        smoothing, in_velocity, in_diffusion = _smoothing(velocity[m], work.faces[0, 1, m])
        work.hops[0, m], work.hops[1, m] = smoothing + velocity[m] / 2, smoothing - velocity[m] / 2
        work.slopes[0, m] = (0.5 + in_velocity) * f[m] + (0.5 - in_velocity) * f[m + 1]
        work.slopes[1, m] = in_diffusion * (f[m] - f[m + 1])


@inlined
def _smoothing(velocity: float, diffusion: float) -> tuple[float, float, float]:
    """Return (v/2)·coth(v / 2D), as in plain torch, and its derivatives in v and in D."""
    speed, sign = abs(velocity), (velocity > 0) - (velocity < 0)
    if speed >= UPWIND_PECLET * diffusion:
        return speed / 2, sign / 2, 0.0
    peclet = speed / diffusion
    if peclet < SMALL_PECLET:
        square = peclet * peclet
        ratio = 1 + square * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
        slope = peclet * (1 / 6 - square * (1 / 180 - square * (1 / 5040 - square / 151200)))
        return diffusion * ratio, sign * slope, ratio - peclet * slope
    decay = math.exp(-peclet)
    inverse = 1 / (1 - decay)
    half_coth, falloff = inverse - 0.5, decay * inverse**2
    return speed * half_coth, sign * (half_coth - peclet * falloff), peclet**2 * falloff
