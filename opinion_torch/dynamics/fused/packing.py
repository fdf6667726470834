"""This module lays tensors out as the padded rows that the sweeps work on, and reads their results back."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..compromise import landing
from ..equation import Inputs, Schedule, cached_by_times
from . import sweeps
from .lanes import WIDTH
from .runner import run
from .stencils import F0_GRADIENT, PAD, SOURCE_GRADIENT, SPILL, SPILL_GRADIENT

TAPE_BYTES = 2**26  # a run with more stage states than this keeps some, and replays the rest


class Run:
    """A run is one pass through time, with tangents or with a tape for the adjoint. It computes in float64."""

    def __init__(
        self, inputs: Inputs, schedule: Schedule, tangents: Inputs | None = None, record: bool = False
    ) -> None:
        self.starts, rates = _array(inputs["f0"])[None].copy(), _array(inputs["pair_rates"])
        _, populations, cells = self.starts.shape
        reach, length = len(rates), 2 * PAD + WIDTH * math.ceil(cells / WIDTH)
        directions = 0 if tangents is None else len(tangents["f0"])
        rows = 1 + 3 * math.ceil(directions / 3)
        self.populations, self.cells, self.reach, self.length = populations, cells, reach, length

        copies = populations // len(schedule.full_steps)
        steps, side_steps, ordered = _in_order(schedule.full_steps, schedule.remainder, copies=copies)
        self.schedule: tuple = (float(schedule.step), *ordered)
        self.work = populations * (steps + side_steps) * cells * max(reach, WIDTH) * rows
        self.output_shape = (*ordered[0].shape, 1 + directions, cells)

        fits = 64 * populations * steps * length <= TAPE_BYTES
        slots = 1 if not record else steps if fits else math.isqrt(steps)
        laps = math.ceil(steps / slots) if record else 1
        taped = populations if record else 0
        self.tapes: tuple = (_aligned(taped, slots, 8, rows, length), np.zeros((taped, laps, rows, length)))

        systems, sources = np.zeros((rows, 5, length)), np.zeros((0, populations, cells))
        systems[0, 0, PAD + 2 : PAD + reach] = rates[2:]
        if "bands" in inputs:
            systems[0, 1:4, PAD : PAD + cells] = _array(inputs["bands"])
        if "source" in inputs:
            sources = _append(sources, inputs["source"])
        self.time_tangents = np.zeros((*ordered[0].shape, 0))
        if tangents is not None:
            sources = self._add_tangents(systems[1 : 1 + directions], sources, tangents)

        shifts, active = np.zeros(0, np.int64), systems[:, 0, PAD:]
        if "compromise" in inputs:
            shifts = self._add_spills(systems, float(inputs["compromise"].detach()), tangents or {})
            active = np.logical_or(active, systems[:, SPILL, PAD:])
        self.equation = (systems, sources, _ranges(active), _mirrored(systems[0, 0, PAD:]), shifts)

    def _add_tangents(self, systems: np.ndarray, sources: np.ndarray, tangents: Inputs) -> np.ndarray:
        """Lay the tangents out in their rows of the `systems`, and return the sources with theirs."""
        self.starts = _append(self.starts, tangents["f0"])
        if "pair_rates" in tangents:
            systems[:, 0, PAD + 2 : PAD + self.reach] = _array(tangents["pair_rates"])[..., 2:]
        if "bands" in tangents:
            systems[:, 1:4, PAD : PAD + self.cells] = _array(tangents["bands"])
        if "time_shift" in tangents:
            in_times = _array(tangents["time_shift"]).transpose(1, 2, 0)
            self.time_tangents = np.broadcast_to(in_times, (*self.output_shape[:2], len(systems))).copy()
        return _append(sources, tangents["source"]) if "source" in tangents else sources

    def _add_spills(self, systems: np.ndarray, compromise: float, tangents: Inputs) -> np.ndarray:
        """Fill in the rates of landing one cell further on, and return the whole cells moved at each distance."""
        shifts, self.chance, chance_derivative = _landings(compromise, self.reach)
        rates, spills = (systems[:, row, PAD : PAD + self.reach] for row in (0, SPILL))
        spills[:], self.spill_derivative = rates * self.chance, rates[0] * chance_derivative
        if "compromise" in tangents:
            spills[1 : self.output_shape[2]] += (
                _array(tangents["compromise"])[:, None] * self.spill_derivative
            )
        return shifts

    def forward(self) -> np.ndarray:
        """Return the densities and then their tangents, as (populations, times, 1 + directions, cells)."""
        out = np.empty(self.output_shape)
        arguments = (self.equation, self.schedule, self.tapes, self.starts, self.time_tangents, out)
        run(sweeps.forward, self.populations, self.work, *arguments)
        return out

    def give_up_tapes(self) -> list[Tensor]:
        """Hand over what `backward` needs of the forward pass, which is nearly all of a run's memory."""
        tapes, self.tapes = self.tapes, ()
        return list(map(torch.from_numpy, tapes))

    def backward(self, cotangents: Tensor, tapes: Sequence[Tensor], wanted: Collection[str]) -> Inputs:
        """Return those of the gradients in f0 and in the parts of the equation that are `wanted`."""
        out = np.zeros((self.populations, 7, self.length))
        arguments = (
            self.equation,
            self.schedule,
            tuple(map(_array, tapes)),
            self.reach,
            np.ascontiguousarray(_array(cotangents)),
            out,
        )
        run(sweeps.backward, self.populations, 2 * self.work, *arguments)
        out = out[..., PAD : PAD + self.cells]
        summed = np.add.reduce(out)
        summed[0, :2] = 0
        parts = {
            "f0": out[:, F0_GRADIENT],
            "pair_rates": summed[0, : self.reach],
            "bands": summed[1:4],
            "source": out[:, SOURCE_GRADIENT],
        }
        if len(self.equation[-1]):
            in_spill = summed[SPILL_GRADIENT, : self.reach]
            parts["pair_rates"] += in_spill * self.chance
            parts["compromise"] = np.array(in_spill @ self.spill_derivative)
        return {name: torch.from_numpy(part.copy()) for name, part in parts.items() if name in wanted}


@cached_by_times
def _in_order(
    full_steps: np.ndarray, remainder: np.ndarray, *, copies: int
) -> tuple[int, int, tuple[np.ndarray, ...]]:
    """Count the states and the side steps of a schedule, sort it by time, and make `copies` of each row."""
    order, row = full_steps.argsort(1), np.arange(len(full_steps))[:, None]
    ordered = tuple(part.repeat(copies, 0) for part in (full_steps[row, order], remainder[row, order], order))
    return int(full_steps.max()) + 1, int(remainder.any(0).sum()), ordered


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
    return (tensor if tensor.dtype == torch.float64 else tensor.detach().double()).numpy(force=True)


def _append(rows: np.ndarray, more: Tensor) -> np.ndarray:
    """Return `rows` (rows, populations, cells) with one or several more."""
    return np.ascontiguousarray(np.concatenate([rows, _array(more).reshape(-1, *rows.shape[1:])]))


def _ranges(active: np.ndarray) -> np.ndarray:
    """Return for each row the distances near ≤ d < far outside which it is not `active`."""
    found = [row.nonzero()[0] for row in active]
    return np.array([(d.item(0), d.item(-1) + 1) if len(d) else (0, 0) for d in found], np.int64)


def _mirrored(rates: np.ndarray) -> np.ndarray:
    mirrored = rates.take(_mirror(len(rates)), mode="clip")  # the last rate is padding
    mirrored[1] *= 2
    return mirrored


@lru_cache(maxsize=16)
def _mirror(count: int) -> np.ndarray:
    apart = np.arange(-count, count)
    return np.abs([apart, 2 * apart, 2 * apart + 1])
