"""The compiled twin of `DistanceOperator`. Its stencils are in `halfway.py` and `partway.py`."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from . import halfway, partway
from .interface import PAD, aligned, copy, row_of
from .lanes import WIDTH, load, store


class Distances(NamedTuple):
    """The work arrays for θ(r).

    Attributes:
        systems: (state rows, 2, length), the rates of meeting and of spilling by distance, and their tangents.
        gradient: (2, length), the derivatives in those two.
        spans: (state rows, 2), the distances near ≤ d < far outside which each system is zero.
        shifts: the whole cells moved at each distance. It is empty for meeting halfway.
    """

    systems: ndarray
    gradient: ndarray
    mirrored: ndarray
    halves: ndarray
    panel: ndarray
    spare: ndarray
    midpoints: ndarray
    spans: ndarray
    shifts: ndarray
    cells: int
    reach: int

    @staticmethod
    def state_rows(directions: int) -> int:
        """Return the rows of a state. The stencils take tangents three at a time."""
        return 1 + 3 * math.ceil(directions / 3)

    @classmethod
    def of(cls, tensors: tuple, rows: int, cells: int, length: int, wanted: Collection[str]) -> "Distances":
        reach, is_partway, both_ways = tensors[0].shape[2], len(tensors[1]) > 0, 2 * (length - PAD)
        shapes = (rows, 2, length), (2, length), (3, both_ways), (2, both_ways), (cells + WIDTH + 1, WIDTH)
        spans, shifts = np.zeros((rows, 2), np.int64), np.zeros(reach * is_partway, np.int64)
        return cls._make([*aligned(*shapes, (length,), (3 * length,)), spans, shifts, cells, reach])

    def take(self, tensors: tuple, population: int) -> None:
        (pair_rates, compromise), systems, reach = tensors, self.systems, self.reach
        for order in range(len(pair_rates)):
            copy(systems[order, 0, 2:], row_of(pair_rates, order, population)[2:], reach - 2)
        for d in range(2, len(self.shifts)):
            self.shifts[d], chance, slope = partway.landing(row_of(compromise, 0, population)[0], d)
            for order in range(len(systems)):
                systems[order, 1, d] = systems[order, 0, d] * chance
            for order in range(1, len(compromise)):
                systems[order, 1, d] += systems[0, 0, d] * slope * row_of(compromise, order, population)[0]
        for order in range(len(systems)):
            near = far = 0
            for d in range(2, reach):
                if systems[order, 0, d] != 0 or systems[order, 1, d] != 0:
                    near, far = near or d, d + 1
            self.spans[order, 0], self.spans[order, 1] = near, far
        middle = self.mirrored.shape[1] // 2
        for apart in range(-reach, reach):
            self.mirrored[0, middle + apart] = systems[0, 0, abs(apart)]
            self.mirrored[1, middle + apart] = 2 * systems[0, 0, min(abs(2 * apart), reach)]
            self.mirrored[2, middle + apart] = systems[0, 0, min(abs(2 * apart + 1), reach)]

    def rhs(self, state: ndarray, notes: ndarray, out: ndarray) -> None:
        systems, spans, shifts, cells, f = self.systems, self.spans, self.shifts, self.cells, state[0]
        # df/dt is linear in the system, so the same stencil gives the forcing of a tangent.
        for row in range(len(state)):
            if len(shifts):
                partway.rhs(systems[row], spans[row], shifts, cells, f, out[row], notes[row], self.spare)
            else:
                halfway.rhs(systems[row, 0], spans[row], cells, f, out[row], notes[row], self.spare)
        if len(state) > 1 and len(shifts):
            partway.jvp(systems[0], spans[0], shifts, cells, state, out, self.panel)
        elif len(state) > 1:
            halfway.jvp(self.mirrored, spans[0, 1], cells, state, out, self.halves, self.panel)
        for row in range(1, len(state)):
            for at in range(PAD, PAD + cells, WIDTH):
                store(out[row], at, load(out[row], at) - load(notes, at) * load(state[row], at))

    def vjp(self, f: ndarray, note: ndarray, g: ndarray, out: ndarray) -> None:
        if len(self.shifts):
            partway.vjp(self.systems[0], self.shifts, self.cells, f, g, out, self.gradient, self.midpoints)
        else:
            far, gradient = self.spans[0, 1], self.gradient[0]
            halfway.vjp(self.mirrored, far, self.reach, self.cells, f, note, g, out, gradient, self.midpoints)

    def give(self, tensors: tuple, population: int, gradients: tuple, row: int) -> None:
        in_rates, in_compromise = gradients
        copy(in_rates[row, 2:], self.gradient[0, 2:], self.reach - 2)
        for d in range(2, len(self.shifts)):
            _, chance, slope = partway.landing(row_of(tensors[1], 0, population)[0], d)
            in_rates[row, d] += self.gradient[1, d] * chance
            in_compromise[row, 0] += self.gradient[1, d] * self.systems[0, 0, d] * slope
        self.gradient[:] = 0
