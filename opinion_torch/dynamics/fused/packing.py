"""This module lays tensors out as the padded rows that the sweeps work on, and reads their results back."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..compromise import landing
from ..equation import Equation, Inputs, Schedule, inputs_of
from . import sweeps
from .lanes import WIDTH
from .runner import run
from .stencils import F0_GRADIENT, PAD, SOURCE_GRADIENT, SPILL, SPILL_GRADIENT

TAPE_BYTES = 2**26  # a run with more stage states than this keeps some, and replays the rest


class Run:
    """A run is one pass through time, with tangents or with a tape for the adjoint. It computes in float64."""

    def __init__(
        self,
        equation: Equation,
        f0: Tensor,
        schedule: Schedule,
        tangents: Inputs | None = None,
        record: bool = False,
    ) -> None:
        self.populations, self.cells = f0.shape
        self.reach = len(equation.pair_rates)
        self.length = 2 * PAD + WIDTH * math.ceil(self.cells / WIDTH)
        self.directions = 0 if tangents is None else len(tangents["f0"])
        rows = 1 + 3 * math.ceil(self.directions / 3)

        steps = int(schedule.full_steps.max()) + 1
        fits = 64 * self.populations * steps * self.length <= TAPE_BYTES
        slots = 1 if not record else steps if fits else math.isqrt(steps)
        laps = math.ceil(steps / slots) if record else 1
        taped = self.populations if record else 0
        self.tapes: tuple = (
            _aligned(taped, slots, 8, rows, self.length),
            np.zeros((taped, laps, rows, self.length)),
        )
        self.work = (
            self.populations
            * (steps + schedule.remainder.any(0).sum())
            * self.cells
            * max(self.reach, WIDTH)
            * rows
        )

        systems = np.zeros((rows, 5, self.length))
        parts: list[tuple[int | slice, Inputs]] = [(0, inputs_of(equation, f0, schedule))]
        parts += [] if tangents is None else [(slice(1, 1 + self.directions), tangents)]
        for where, part in parts:
            if "pair_rates" in part:
                systems[where, 0, PAD + 2 : PAD + self.reach] = _array(part["pair_rates"])[..., 2:]
            if "bands" in part:
                systems[where, 1:4, PAD : PAD + self.cells] = _array(part["bands"])
        self.starts, sources = (
            _rows([part[name] for _, part in parts if name in part], f0) for name in ("f0", "source")
        )
        shifts = np.zeros(0, np.int64)
        if equation.compromise is not None:
            shifts, self.chance, chance_derivative = _landings(
                float(equation.compromise.detach()), self.reach
            )
            rates, spills = (systems[:, row, PAD : PAD + self.reach] for row in (0, SPILL))
            spills[:], self.spill_derivative = rates * self.chance, rates[0] * chance_derivative
            if tangents is not None and "compromise" in tangents:
                spills[1 : 1 + self.directions] += (
                    _array(tangents["compromise"])[:, None] * self.spill_derivative
                )
        active = (systems[:, 0, PAD:] != 0) | (systems[:, SPILL, PAD:] != 0)
        self.equation = (systems, sources, _ranges(active), _mirrored(systems[0, 0, PAD:]), shifts)

        shape = (self.populations, schedule.full_steps.shape[1])
        self.time_tangents = np.zeros((*shape, 0))
        if tangents is not None and "time_shift" in tangents:
            time_tangents = _array(tangents["time_shift"]).transpose(1, 2, 0)
            self.time_tangents = np.broadcast_to(time_tangents, (*shape, self.directions)).copy()
        order, row = schedule.full_steps.argsort(1), np.arange(len(schedule.full_steps))[:, None]
        ordered = (schedule.full_steps[row, order], schedule.remainder[row, order], order)
        self.schedule: tuple = (
            float(schedule.step),
            *(a.repeat(self.populations // len(a), 0) for a in ordered),
        )

    def forward(self) -> Tensor:
        """Return the densities and then their tangents, as (populations, times, 1 + directions, cells)."""
        out = np.empty((*self.schedule[1].shape, 1 + self.directions, self.cells))
        arguments = (self.equation, self.schedule, self.tapes, self.starts, self.time_tangents, out)
        run(sweeps.forward, self.populations, self.work, *arguments)
        return torch.from_numpy(out)

    def give_up_tapes(self) -> list[Tensor]:
        """Hand over what `backward` needs of the forward pass, which is nearly all of a run's memory."""
        tapes, self.tapes = self.tapes, ()
        return [torch.from_numpy(tape) for tape in tapes]

    def backward(self, cotangents: Tensor, tapes: Sequence[Tensor]) -> Inputs:
        """Return the gradients in f0 and in the parts of the equation."""
        out = np.zeros((self.populations, 7, self.length))
        arguments = (
            self.equation,
            self.schedule,
            tuple(_array(tape) for tape in tapes),
            self.reach,
            np.ascontiguousarray(_array(cotangents)),
            out,
        )
        run(sweeps.backward, self.populations, 2 * self.work, *arguments)
        out = out[..., PAD : PAD + self.cells]
        out[:, 0, :2] = 0
        parts = {
            "f0": out[:, F0_GRADIENT].copy(),
            "pair_rates": out[:, 0, : self.reach].sum(0),
            "bands": out[:, 1:4].sum(0),
            "source": out[:, SOURCE_GRADIENT].copy(),
        }
        if len(self.equation[-1]):
            in_spill = out[:, SPILL_GRADIENT, : self.reach].sum(0)
            parts["pair_rates"] += in_spill * self.chance
            parts["compromise"] = np.array(in_spill @ self.spill_derivative)
        return {name: torch.from_numpy(part) for name, part in parts.items()}


@lru_cache(maxsize=16)  # a fit asks for the value and then for the Jacobian at the same compromise
def _landings(compromise: float, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, by distance, the whole cells moved, the chance of one more, and its derivative in the compromise."""
    with torch.inference_mode(False), torch.enable_grad():
        apart = torch.arange(reach, device="cpu")
        each = torch.full((reach,), compromise, dtype=torch.float64, device="cpu", requires_grad=True)
        # A caller's hooks, such as those of checkpointing, must not see a graph that is built only on a miss.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            shifts, _, chance = landing(torch.zeros_like(apart), apart, each)
        (derivative,) = torch.autograd.grad(chance.sum(), each)
    return shifts.numpy(), _array(chance), _array(derivative)


def _aligned(*shape: int) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that a block of cells straddles none."""
    memory = np.empty(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy(force=True)


def _rows(parts: list[Tensor], f0: Tensor) -> np.ndarray:
    """Stack a value and then its tangents as (rows, populations, cells)."""
    arrays = [_array(part).reshape(-1, *f0.shape) for part in parts]
    return np.ascontiguousarray(np.concatenate([np.zeros((0, *f0.shape)), *arrays]))


def _ranges(active: np.ndarray) -> np.ndarray:
    """Return for each row the distances near ≤ d < far outside which it is not `active`."""
    far = np.where(active.any(1), active.shape[1] - active[:, ::-1].argmax(1), 0)
    return np.stack([active.argmax(1), far], axis=1).astype(np.int64)


def _mirrored(rates: np.ndarray) -> np.ndarray:
    mirrored = rates.take(_mirror(len(rates)), mode="clip")  # the last rate is padding
    mirrored[1] *= 2
    return mirrored


@lru_cache(maxsize=16)
def _mirror(count: int) -> np.ndarray:
    apart = np.arange(-count, count)
    return np.abs([apart, 2 * apart, 2 * apart + 1])
