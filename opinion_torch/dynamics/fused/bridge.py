"""The compiled sweeps, tied into autograd. What they cannot differentiate goes to plain torch."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._support.derivatives import has_tangent
from ..._support.tensors import as_tensor, has_storage, in_transform
from .. import plain
from ..equation import Equation, Inputs, inputs_of, with_inputs
from ..schedule import Schedule
from .packing import Run


def solve(equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
    """Return the densities (populations, times, cells)."""
    kind, inputs = type(equation.operator), inputs_of(equation, f0, schedule)
    if not _are_plain(*inputs.values()):
        from . import transforms  # Only `torch.func` needs it.

        if transforms.can_run():
            return transforms.solve(solve, kind, inputs, schedule)
        return plain.solve(equation, f0, schedule)
    needs_graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs.values())
    if not any(map(has_tangent, inputs.values())):
        return _Solve.apply((kind, inputs, schedule, needs_graph), *inputs.values())
    duals = {name: forward_ad.unpack_dual(tensor) for name, tensor in inputs.items()}
    tangents = {
        name: (torch.zeros_like(dual.primal) if dual.tangent is None else dual.tangent)[None]
        for name, dual in duals.items()
    }
    if needs_graph or any(not _are_plain(tangent) or tangent.requires_grad for tangent in tangents.values()):
        return plain.solve(equation, f0, schedule)
    density, derivative = sensitivities(equation, f0, schedule, tangents)
    return forward_ad.make_dual(density.contiguous(), derivative[:, :, 0])


def sensitivities(
    equation: Equation, f0: Tensor, schedule: Schedule, tangents: Inputs
) -> tuple[Tensor, Tensor]:
    """Return the densities and their derivatives, as `tangents.sensitivities` does."""
    run = Run(type(equation.operator), inputs_of(equation, f0, schedule), schedule, tangents)
    rows = torch.from_numpy(run.forward()).to(f0.dtype)
    return rows[:, :, 0], rows[:, :, 1:]


def _are_plain(*tensors: Tensor) -> bool:
    """Tell whether compiled code can read them. Under `torch.func` or in a batched gradient it would miss an axis."""
    return not in_transform() and all(map(has_storage, tensors))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[type, Inputs, Schedule, bool], *inputs: Tensor) -> Tensor:
        ctx.kind, named, schedule, record = call
        # The schedule is kept without its `time_shift`, which would hold a graph for as long as the loss lives.
        ctx.schedule = Schedule(schedule.step, schedule.full_steps, schedule.remainder)
        ctx.names = tuple(named)
        ctx.run = Run(ctx.kind, named, schedule, record=record)
        # Reshaped in NumPy, since autograd forbids changing a view made in here in place.
        density = as_tensor(torch.from_numpy(ctx.run.forward()[:, :, 0]), "density", inputs[0])
        # Autograd frees what is saved this way after the backward pass; attributes live as long as the loss.
        ctx.save_for_backward(*inputs, *ctx.run.give_up_tapes())
        return density

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs, tapes = dict(zip(ctx.names, saved)), saved[len(ctx.names) :]
        if not torch.is_grad_enabled() and _are_plain(grad_output) and not has_tangent(grad_output):
            wanted = [name for name, needed in zip(ctx.names, ctx.needs_input_grad[1:]) if needed]
            gradients = ctx.run.backward(grad_output, tapes, wanted)
            if "time_shift" in wanted:
                # Each output depends on its own time alone, so one tangent serves them all.
                time_shift = inputs["time_shift"]
                later = {
                    "f0": torch.zeros_like(inputs["f0"])[None],
                    "time_shift": torch.ones_like(time_shift)[None],
                }
                _, slopes = sensitivities(*with_inputs(ctx.kind, inputs, ctx.schedule), later)
                in_times = (grad_output * slopes[:, :, 0]).sum(-1)
                gradients["time_shift"] = in_times.sum_to_size(time_shift.shape)
            # Autograd casts each gradient to the dtype of its input.
            return None, *map(gradients.get, inputs)
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh nodes, because the source may itself depend on f0 and must not count twice.
            fresh = [t.clone() if t.requires_grad else t.detach().requires_grad_() for t in inputs.values()]
            density = plain.solve(*with_inputs(ctx.kind, dict(zip(inputs, fresh)), ctx.schedule))
        return None, *torch.autograd.grad(density, fresh, grad_output, create_graph=create_graph)
