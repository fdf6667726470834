"""The layout of people for the compiled filter, and its tie to autograd."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...dynamics.fused.lanes import WIDTH
from ...dynamics.fused.runner import run
from .filter_sweep import sweep

# Each batch of groups has a gradient of its own, so that the sum is the same on any number of threads.
BATCHES = 8


class FusedFilter:
    """The filter for some people. Those of one group who gave the same answers are filtered as one.

    Its methods take the RK4 steps between waves, `Rates.near`, and then the parts that have derivatives: the rest of
    the `Rates`, the rate of resets to the group's mean, the emission matrix, the groups' starts and their spans.

    Args:
        group: (blocks,), the group of each block of people.
        answers: (blocks, people, waves), the row of the emission matrix.
        present, scored: in that shape, a person's share of their group and the weight of their answer.
        own_form: (groups,), the part of a group's prior that is the form of its own first answers.
        others: (waves, groups), as for `propagate`.
    """

    def __init__(
        self,
        group: Tensor,
        answers: Tensor,
        present: Tensor,
        scored: Tensor,
        own_form: Tensor,
        others: Tensor,
    ) -> None:
        given = answers.flatten(0, 1).numpy().T
        history = groups = group.numpy().repeat(answers.shape[1])
        for wave in given:
            longer = history * (wave.max() + 1) + wave
            _, first, history = np.unique(longer, return_index=True, return_inverse=True)
        shares, self.weights = (
            np.stack([np.bincount(history, wave) for wave in part.flatten(0, 1).numpy().T])
            for part in (present, scored)
        )
        bounds = groups[first].searchsorted(np.arange(len(own_form) + 1))
        batches = min(BATCHES, len(own_form))
        self.batches = np.arange(batches + 1) * len(own_form) // batches
        self.history, self.scored = history.reshape(answers.shape[:2]), scored.numpy()[..., 1:]
        arrays = bounds, given[:, first], shares, self.weights, own_form.double(), others.double()
        self.people = tuple(map(np.ascontiguousarray, arrays))

    def loss(self, steps: list[int], near: Tensor, *parts: Tensor) -> Tensor:
        """The sum of the log losses, with first derivatives."""
        return _Loss.apply(self, steps, near, torch.is_grad_enabled(), *parts)

    def scores(
        self, steps: list[int], near: Tensor, parts: Sequence[Tensor], tangents: Iterable[Sequence[Tensor]]
    ) -> Tensor:
        """(blocks, people, tangents), the derivative of each person's log loss along each tangent of the parts."""
        columns = []
        for tangent in tangents:
            chances = self._sweep(steps, near, tuple(map(_padded, parts, tangent)), adjoint=False)[0]
            slopes = (chances[..., 1] / chances[..., 0]).T
            columns.append(-(self.scored * slopes[self.history]).sum(-1))
        return torch.from_numpy(np.stack(columns, -1))

    def _sweep(
        self, steps: list[int], near: Tensor, parts: tuple[np.ndarray, ...], adjoint: bool
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The chances of the answers after the first wave, and each batch's gradients if the `adjoint` is run."""
        waves, histories = self.weights.shape
        batches, slopes = len(self.batches) - 1, 4 * np.cumsum([0, *steps])
        chances = np.empty((waves + 1, histories, len(parts[0])))
        gradients = tuple(np.zeros((batches * adjoint, *part.shape[1:])) for part in parts)
        work = float(slopes[-1]) * self.batches[-1] * len(near) ** 2
        run(sweep, batches, work, self.batches, self.people, slopes, near.numpy(), parts, gradients, chances)
        return chances[2:], gradients


def _padded(*orders: Tensor) -> np.ndarray:
    """(orders, rows, whole blocks of lanes), from a value and perhaps its tangent."""
    length = orders[0].shape[-1] if orders[0].ndim else 1
    padded = np.zeros((len(orders), orders[0].numel() // length, length + -length % WIDTH))
    for rows, order in zip(padded, orders):
        rows[:, :length] = order.numpy(force=True).reshape(-1, length)
    return padded


class _Loss(torch.autograd.Function):
    """The adjoint runs along with the filter, while each group's states are still in the processor's cache."""

    @staticmethod
    def forward(
        ctx: Any, people: FusedFilter, steps: list[int], near: Tensor, adjoint: bool, *parts: Tensor
    ) -> Tensor:
        chances, gradients = people._sweep(steps, near, tuple(map(_padded, parts)), adjoint)
        ctx.gradients = [
            gradient[..., : part.shape[-1] if part.ndim else 1].sum(0).reshape(part.shape)
            for gradient, part in zip(gradients, parts)
        ]
        return -(torch.from_numpy(people.weights[1:]) * torch.from_numpy(chances[..., 0]).log()).sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, None, *(seed * torch.from_numpy(gradient) for gradient in ctx.gradients)
