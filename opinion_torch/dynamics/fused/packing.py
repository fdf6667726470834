"""A run lays its tensors out as the arrays that the sweeps work on, and reads their results back."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equation import Inputs
from ..fluxes import FluxOperator
from ..pairs import PairOperator
from ..reference import DistanceOperator
from ..schedule import Schedule, cached_by_times
from . import sweeps
from .distances import Distances
from .fluxes import Fluxes
from .interface import PAD, aligned
from .lanes import WIDTH
from .pairs import Pairs
from .runner import run
from .terms import SOURCE

COMPILED: dict[type, Any] = {DistanceOperator: Distances, PairOperator: Pairs, FluxOperator: Fluxes}
TAPE_BYTES = 2**26  # A run with more stage states than this keeps some, and replays the rest.
# Populations that share a kernel form at most this many blocks, whose gradients add up alike on any number of threads.
BLOCKS = 64
_ABSENT = np.zeros((0, 1, 0))


class Run:
    """One pass through time, with tangents or with a tape for the adjoint. It computes in float64.

    `kind` is the class of the operator. `tangents` holds f0 and any other inputs, with directions along a first axis.
    """

    def __init__(
        self,
        kind: Any,
        inputs: Inputs,
        schedule: Schedule,
        tangents: Inputs | None = None,
        record: bool = False,
    ) -> None:
        tangents = tangents or {}
        arrays = {name: _with_tangents(tensor, tangents.get(name)) for name, tensor in inputs.items()}
        self.starts, self.fields = arrays["f0"], kind._fields
        self.shapes = {name: tensor.shape for name, tensor in inputs.items()}
        (orders, populations, cells), compiled = self.starts.shape, COMPILED[kind]
        rows, length = compiled.state_rows(orders - 1), 2 * PAD + WIDTH * math.ceil(cells / WIDTH)

        tensors = tuple(arrays.get(name, _ABSENT) for name in self.fields)
        is_shared = all(tensor.shape[1] == 1 for tensor in tensors)
        self.blocks = min(populations, BLOCKS) if is_shared else populations
        cuts = np.arange(self.blocks + 1) * populations // self.blocks
        self.equation = (
            tensors,
            arrays.get("bands", _ABSENT),
            arrays.get("source", _ABSENT),
            cuts,
            is_shared,
        )
        self.new_operator = partial(compiled.of, tensors, rows, cells, length)

        steps, side_steps, ordered = _in_order(schedule.full_steps, schedule.remainder)
        self.schedule = (float(schedule.step), *ordered)
        self.work = (
            populations * (steps + side_steps) * cells * min(max(tensors[0].shape[2], WIDTH), cells) * rows
        )
        self.output_shape = (populations, ordered[0].shape[1], orders, cells)
        self.time_tangents = np.zeros((*self.output_shape[:2], orders - 1 if "time_shift" in tangents else 0))
        if "time_shift" in tangents:
            self.time_tangents += arrays["time_shift"][1:].transpose(1, 2, 0)

        fits = 64 * populations * steps * length <= TAPE_BYTES
        lap = steps if fits else math.isqrt(steps)
        (stages,) = aligned((populations if record and fits else 0, lap, 8, rows, length), make=np.empty)
        marks = np.zeros((populations if record and not fits else 0, math.ceil(steps / lap), rows, length))
        self.tapes: tuple = (stages, marks)

    def forward(self) -> np.ndarray:
        """Return the densities and then their tangents, as (populations, times, 1 + directions, cells)."""
        out = np.empty(self.output_shape)
        arguments = (self.equation, self.schedule, self.tapes, self.starts, self.time_tangents, out)
        run(sweeps.forward, self.blocks, self.work, *arguments, scratch=partial(self.new_operator, ()))
        return out

    def give_up_tapes(self) -> list[Tensor]:
        """Hand over what `backward` needs of the forward pass, which is nearly all of a run's memory."""
        tapes, self.tapes = self.tapes, ()
        return list(map(torch.from_numpy, tapes))

    def backward(self, cotangents: Tensor, tapes: Sequence[Tensor], wanted: Collection[str]) -> Inputs:
        """Return those of the gradients in f0 and in the parts of the equation that are `wanted`."""
        (populations, _, cells), length = cotangents.shape, tapes[0].shape[-1]
        in_tensors = tuple(np.zeros((self.blocks, tensor.shape[2])) for tensor in self.equation[0])
        in_terms, in_f0 = np.zeros((populations, 4, length)), np.zeros((populations, length))
        seeds, out = np.ascontiguousarray(_array(cotangents)), (in_tensors, in_terms, in_f0)
        arguments = (self.equation, self.schedule, tuple(map(_array, tapes)), seeds, out)
        run(
            sweeps.backward,
            self.blocks,
            2 * self.work,
            *arguments,
            scratch=partial(self.new_operator, wanted),
        )
        inside = slice(PAD, PAD + cells)
        parts = {
            "f0": in_f0[:, inside],
            "bands": in_terms[:, :SOURCE, inside],
            "source": in_terms[:, SOURCE, inside],
        }
        parts.update(zip(self.fields, in_tensors))
        return {name: _as_gradient(part, self.shapes[name]) for name, part in parts.items() if name in wanted}


@cached_by_times
def _in_order(full_steps: np.ndarray, remainder: np.ndarray) -> tuple[int, int, tuple[np.ndarray, ...]]:
    """Count the states and the side steps of a schedule, and sort it by time."""
    order, row = full_steps.argsort(1), np.arange(len(full_steps))[:, None]
    ordered = tuple(map(np.ascontiguousarray, (full_steps[row, order], remainder[row, order], order)))
    return int(full_steps.max()) + 1, int(remainder.any(0).sum()), ordered


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.dtype == torch.float64 else tensor.detach().double()).numpy(force=True)


def _with_tangents(tensor: Tensor, tangents: Tensor | None) -> np.ndarray:
    """Return a copy as (orders, rows, entries), with the value first and any tangents after it."""
    value = _array(tensor)[None]
    orders = (
        value.copy() if tangents is None else np.ascontiguousarray(np.concatenate([value, _array(tangents)]))
    )
    return orders.reshape(len(orders), len(tensor), -1)


def _as_gradient(rows: np.ndarray, shape: torch.Size) -> Tensor:
    """Return the gradient of an input in this shape. That of one row, which all share, is the sum."""
    return torch.from_numpy(
        (np.add.reduce(rows) if shape[0] == 1 else np.ascontiguousarray(rows)).reshape(shape)
    )
