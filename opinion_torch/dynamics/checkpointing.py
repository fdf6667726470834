"""Gradient checkpointing bounds the memory of a long run in plain torch, by recomputing it in the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._support.derivatives import in_forward_mode
from .._support.tensors import in_transform
from .equation import Equation
from .schedule import Schedule

GRAPH_BYTES = 2**29  # A run whose autograd graph would be larger is checkpointed.


class Checkpointing:
    """The plan by which one run is cut into pieces that each fit into `GRAPH_BYTES`."""

    def __init__(self, equation: Equation, f0: Tensor, schedule: Schedule) -> None:
        working, saved = equation.operator.footprint(f0.shape[1])
        saved = saved if equation.own is None else working  # A user's term may save anything.
        density_bytes = f0.numel() * f0.element_size()
        self.segment_length = max(1, GRAPH_BYTES // (saved * density_bytes))
        self.batch_size = max(1, GRAPH_BYTES // (working * density_bytes))
        self.rows_at_once = max(1, GRAPH_BYTES * len(f0) // (working * density_bytes))
        steps = int(schedule.full_steps.max()) + schedule.has_side_steps * schedule.remainder.shape[1]
        plain_backward = torch.is_grad_enabled() and not (in_transform() or in_forward_mode())
        self.recompute = steps > self.segment_length and plain_backward

    def in_segments(
        self, time_loop: Callable[[Tensor, range], tuple[Tensor, list[Tensor]]], f: Tensor, steps: range
    ) -> list[Tensor]:
        """Return the states of `time_loop(f, steps)`, which is run one segment at a time."""
        states = []
        for first in range(0, len(steps), self.segment_length):
            f, more = self._call(time_loop, f, steps[first : first + self.segment_length])
            states += more
        return states

    def in_batches(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Return `function(*tensors)`, which is computed in batches along their first axis."""
        batches = zip(*(tensor.split(self.batch_size) for tensor in tensors))
        return torch.cat([self._call(function, *batch) for batch in batches])

    def _call(self, function: Callable, *arguments: object) -> Any:
        if self.recompute:
            return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
        return function(*arguments)
