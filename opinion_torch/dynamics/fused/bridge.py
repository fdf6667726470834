"""Ties the compiled sweeps into autograd. What they cannot differentiate goes to plain torch."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import reference
from ..equation import Equation, Schedule
from .packing import Run


def solve(equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
    """The densities (populations, times, cells)."""
    inputs = (f0, *(part for part in equation if part is not None))
    if not all(map(_is_plain, inputs)):
        return reference.solve(equation, f0, schedule)
    needs_graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    duals = [forward_ad.unpack_dual(tensor) for tensor in inputs]
    if all(dual.tangent is None for dual in duals):
        return _Solve.apply(schedule, needs_graph, *inputs)
    tangents = [torch.zeros_like(dual.primal) if dual.tangent is None else dual.tangent for dual in duals]
    if needs_graph or any(not _is_plain(tangent) or tangent.requires_grad for tangent in tangents):
        return reference.solve(equation, f0, schedule)
    f0_tangent, *parts = (tangent[None] for tangent in tangents)
    density, derivative = sensitivities(equation, f0, schedule, Equation(*parts), f0_tangent)
    return forward_ad.make_dual(density.contiguous(), derivative[:, :, 0])


def sensitivities(
    equation: Equation, f0: Tensor, schedule: Schedule, tangent: Equation, f0_tangent: Tensor
) -> tuple[Tensor, Tensor]:
    """As `reference.sensitivities`."""
    rows = Run(equation, f0, schedule, (tangent, f0_tangent)).forward().to(f0.dtype)
    return rows[:, :, 0], rows[:, :, 1:]


def _is_plain(tensor: Tensor) -> bool:
    """False under `torch.func` and for batched gradients, where compiled code would miss an axis."""
    return not torch._C._are_functorch_transforms_active() and torch._C._has_storage(tensor)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, schedule: Schedule, record: bool, f0: Tensor, *parts: Tensor) -> Tensor:
        ctx.schedule, ctx.run = schedule, Run(Equation(*parts), f0, schedule, record=record)
        ctx.save_for_backward(f0, *parts)
        # Reshaped in NumPy, since autograd forbids changing a view made in here in place.
        return torch.from_numpy(ctx.run.forward().numpy()[:, :, 0]).to(f0.dtype)

    @staticmethod
    def backward(ctx: Any, seeds: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if not torch.is_grad_enabled() and _is_plain(seeds) and forward_ad.unpack_dual(seeds).tangent is None:
            return None, None, *(part.to(seeds.dtype) for part in ctx.run.backward(seeds)[: len(inputs)])
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh nodes, because the source may itself depend on f0 and must not count twice.
            f0, *parts = fresh = [
                t.clone() if t.requires_grad else t.detach().requires_grad_() for t in inputs
            ]
            density = reference.solve(Equation(*parts), f0, ctx.schedule)
        return None, None, *torch.autograd.grad(density, fresh, seeds, create_graph=create_graph)
