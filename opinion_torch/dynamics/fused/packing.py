"""Lays tensors out as the padded rows that the sweeps work on, and reads their results back."""

import math

import numpy as np
import torch
from torch import Tensor

from ..equation import Equation, Schedule
from . import sweeps
from .lanes import WIDTH
from .runner import run
from .stencils import PAD

TAPE_BYTES = 2**26  # a run with more stage states than this keeps some, and replays the rest


class Run:
    """One pass through time, with tangents or with a tape for the adjoint. It computes in float64."""

    def __init__(
        self,
        equation: Equation,
        f0: Tensor,
        schedule: Schedule,
        tangents: tuple[Equation, Tensor] | None = None,
        record: bool = False,
    ) -> None:
        self.populations, self.cells = f0.shape
        self.reach = len(equation.pair_rates)
        self.length = 2 * PAD + WIDTH * math.ceil(self.cells / WIDTH)
        self.directions = 0 if tangents is None else len(tangents[1])
        rows = 1 + 3 * math.ceil(self.directions / 3)

        steps = int(schedule.whole.max()) + 1
        fits = 64 * self.populations * steps * self.length <= TAPE_BYTES
        slots = 1 if not record else steps if fits else math.isqrt(steps)
        laps = math.ceil(steps / slots) if record else 1
        marks = np.zeros((self.populations, laps, rows, self.length))
        self.tapes = (_aligned(self.populations, slots, 8, rows, self.length), marks)
        self.work = self.populations * steps * self.cells * self.reach * rows

        systems, sources = np.zeros((rows, 4, self.length)), np.zeros((self.populations, rows, self.length))
        parts = [(0, equation, f0)] + (
            [] if tangents is None else [(slice(1, 1 + self.directions), *tangents)]
        )
        for where, part, start in parts:
            systems[where, 0, PAD + 2 : PAD + self.reach] = _array(part.pair_rates)[..., 2:]
            marks.transpose(1, 2, 0, 3)[0, where, :, PAD : PAD + self.cells] = _array(start)
            if part.bands is not None and part.source is not None:
                systems[where, 1:, PAD : PAD + self.cells] = _array(part.bands)
                sources.transpose(1, 0, 2)[where, :, PAD : PAD + self.cells] = _array(part.source)
        self.equation = (systems, sources, _ranges(systems[:, 0, PAD:]), _mirrored(systems[0, 0, PAD:]))

        shape = (self.populations, schedule.whole.shape[1])
        order = schedule.whole.argsort(1)
        whole, rest = (np.take_along_axis(part, order, 1) for part in (schedule.whole, schedule.rest))
        self.schedule: tuple = (
            float(schedule.step),
            *(np.broadcast_to(a, shape).copy() for a in (whole, rest, order)),
        )

    def forward(self) -> Tensor:
        """(populations, times, 1 + directions, cells): the densities, then their tangents."""
        out = np.empty((*self.schedule[1].shape, 1 + self.directions, self.cells))
        run(sweeps.forward, self.populations, self.work, self.equation, self.schedule, self.tapes, out)
        return torch.from_numpy(out)

    def backward(self, seeds: Tensor) -> list[Tensor]:
        """The gradients in f0, the pair rates, the bands and the source."""
        out = np.zeros((self.populations, 6, self.length))
        arguments = (
            self.equation,
            self.schedule,
            self.tapes,
            self.reach,
            np.ascontiguousarray(_array(seeds)),
            out,
        )
        run(sweeps.backward, self.populations, 2 * self.work, *arguments)
        out = out[..., PAD : PAD + self.cells]
        out[:, 0, :2] = 0
        parts = (out[:, 5].copy(), out[:, 0, : self.reach].sum(0), out[:, 1:4].sum(0), out[:, 4].copy())
        return [torch.from_numpy(part) for part in parts]


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, so that a block of cells straddles none."""
    memory = np.empty(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy(force=True)


def _ranges(rates: np.ndarray) -> np.ndarray:
    """For each row, the distances near ≤ d < far outside which its rates are zero."""
    active = rates != 0
    far = np.where(active.any(1), rates.shape[1] - active[:, ::-1].argmax(1), 0)
    return np.stack([active.argmax(1), far], axis=1).astype(np.int64)


def _mirrored(rates: np.ndarray) -> np.ndarray:
    apart = np.arange(-len(rates), len(rates))
    mirrored = rates.take(np.abs([apart, 2 * apart, 2 * apart + 1]), mode="clip")  # the last rate is padding
    mirrored[1] *= 2
    return mirrored
