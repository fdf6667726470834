"""The compiled sweeps under `torch.func.vmap` and `grad`. A mapped axis is folded into the rows of one run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.derivatives import in_forward_mode
from .. import plain
from ..equation import Inputs, with_inputs
from ..schedule import Schedule


def can_run() -> bool:
    """Tell whether only `vmap` and `grad` are active. If torch drops this private call, the answer is no."""
    stack: list = getattr(torch._C._functorch, "get_interpreter_stack", list)() or []
    return (
        bool(stack) and not in_forward_mode() and all(layer.key().name in ("Vmap", "Grad") for layer in stack)
    )


def solve(backend: Callable, kind: type, inputs: Inputs, schedule: Schedule) -> Tensor:
    """Return the densities. `backend` is called once the transforms have been peeled off the inputs."""
    problem = _Problem(backend, kind, tuple(inputs), Schedule(*schedule[:3]))
    return _Solve.apply(problem, *inputs.values())


@dataclass(frozen=True)
class _Problem:
    """A run as a function of its tensors alone."""

    backend: Callable
    kind: type
    names: tuple[str, ...]
    schedule: Schedule

    def __call__(self, *tensors: Tensor) -> Tensor:
        return self.backend(*with_inputs(self.kind, dict(zip(self.names, tensors)), self.schedule))

    def plain_vjp(self, cotangent: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Return the gradients in plain torch, where they have derivatives of every kind."""
        return torch.func.vjp(replace(self, backend=plain.solve), *tensors)[1](cotangent)

    def folded(self, size: int, dims: tuple, tensors: tuple[Tensor, ...]) -> tuple["_Problem", list[Tensor]]:
        """Return the run that has each population `size` times over. The first tensor has a row for each."""
        mapped = [
            tensor[None] if dim is None else tensor.movedim(dim, 0) for tensor, dim in zip(tensors, dims)
        ]
        rows = [tensor.expand(size, mapped[0].shape[1], *tensor.shape[2:]).flatten(0, 1) for tensor in mapped]
        full, rest = (part if len(part) == 1 else np.tile(part, (size, 1)) for part in self.schedule[1:3])
        return replace(self, schedule=Schedule(self.schedule.step, full, rest)), rows


class _Saving(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.problem = inputs[0]
        ctx.save_for_backward(*inputs[1:])


class _Solve(_Saving):
    @staticmethod
    def forward(problem: _Problem, *tensors: Tensor) -> Tensor:
        return problem(*tensors)

    @staticmethod
    def vmap(info: Any, dims: tuple, problem: _Problem, *tensors: Tensor) -> tuple[Tensor, int]:
        problem, rows = problem.folded(info.batch_size, dims[1:], tensors)
        return problem(*rows).unflatten(0, (info.batch_size, -1)), 0

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if in_forward_mode():
            return None, *ctx.problem.plain_vjp(cotangent, *ctx.saved_tensors)
        return None, *_Adjoint.apply(ctx.problem, cotangent, *ctx.saved_tensors)


class _Adjoint(_Saving):
    """The gradients of a run. It solves forward again, since a tape could not be folded as the inputs are."""

    @staticmethod
    def forward(problem: _Problem, cotangent: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in tensors]
            return torch.autograd.grad(problem(*leaves), leaves, cotangent)

    @staticmethod
    def vmap(info: Any, dims: tuple, problem: _Problem, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        problem, rows = problem.folded(info.batch_size, dims[1:], tensors)
        gradients = (
            gradient.unflatten(0, (info.batch_size, -1)) for gradient in _Adjoint.apply(problem, *rows)
        )
        shapes = (t.shape if dim is None else t.select(dim, 0).shape for t, dim in zip(tensors[1:], dims[2:]))
        return tuple(
            gradient.sum_to_size(info.batch_size, *shape) for gradient, shape in zip(gradients, shapes)
        ), 0

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.func.vjp(ctx.problem.plain_vjp, *ctx.saved_tensors)[1](cotangents)
