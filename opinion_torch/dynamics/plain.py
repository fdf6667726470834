"""The plain torch backend: `reference.solve`, kept at full precision and within bounded memory."""

import torch
from torch import Tensor

from .._support.derivatives import carries_derivative
from .._support.precision import products_are_rounded
from . import reference
from .checkpointing import Checkpointing
from .equation import Equation, inputs_of, with_inputs
from .schedule import Schedule
from .tangents import sensitivities as sensitivities


def solve(equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
    """Return the densities (populations, times, cells)."""
    kind, own, inputs = type(equation.operator), equation.own, inputs_of(equation, f0, schedule)
    if products_are_rounded(f0):
        doubled = {name: tensor.double() for name, tensor in inputs.items()} | (own.state if own else {})
        return solve(*with_inputs(kind, doubled, schedule, own)).to(f0.dtype)

    # A graph would keep every piece, and a user's term may couple the rows, so only other runs are cut up.
    count = Checkpointing(equation, f0, schedule).rows_at_once
    if len(f0) <= count or own is not None or any(map(carries_derivative, inputs.values())):
        return reference.solve(equation, f0, schedule)
    pieces = []
    for first in range(0, len(f0), count):
        rows = slice(first, first + count)
        full, rest = (
            part if len(part) == 1 else part[rows] for part in (schedule.full_steps, schedule.remainder)
        )
        piece = {name: tensor if len(tensor) == 1 else tensor[rows] for name, tensor in inputs.items()}
        pieces.append(reference.solve(*with_inputs(kind, piece, Schedule(schedule.step, full, rest))))
    return torch.cat(pieces)
