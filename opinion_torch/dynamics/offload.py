"""Offloading takes the time steps on a device while the model stays on the host.

Checks, step sizes and the optimizer all read values, and each reading waits for the device. So a fit keeps them
on the host, and sends the device only a run's inputs: one transfer there and one back.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from .._support.devices import move_together
from ..kernels.base import Kernel
from . import reference
from .equation import Equation, Inputs, Schedule, inputs_of, with_inputs
from .tangents import in_batches, jvp_batches


class Offloadable(nn.Module):
    """This base class of the solver keeps track of where its tensors lie and where it takes its time steps."""

    kernel: Kernel
    terms: nn.ModuleList
    _offloaded_to: torch.device | None = None

    def _move_to_kernel_device(self) -> None:
        device = self.kernel._like.device
        if any(tensor.device != device for tensor in (*self.parameters(), *self.terms.buffers())):
            self.to(device)

    def _offload(self, device: torch.device | None = None) -> Self:
        """Move to the host, but go on taking the time steps on `device`: by default, where they are taken now."""
        device = device or self._offloaded_to or self.kernel._like.device
        self._offloaded_to = None if device.type == "cpu" else device
        return self.cpu()

    def _gather(self) -> Self:
        """Undo `_offload`, so that all of it lies on the device."""
        device = vars(self).pop("_offloaded_to", None)
        return self if device is None else self.to(device)


@dataclass(frozen=True)
class Offload:
    """This backend runs plain torch on `device`, and returns its results to where the inputs are."""

    device: torch.device

    def solve(self, equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
        return reference.solve(*self._send(equation, f0, schedule, [])[:3]).to(f0.device)

    def sensitivities(
        self, equation: Equation, f0: Tensor, schedule: Schedule, tangents: Inputs
    ) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            found = jvp_batches(*self._send(equation, f0, schedule, in_batches(tangents)))
        density, derivative = move_together(found, f0.device)
        return density, derivative

    def _send(
        self, equation: Equation, f0: Tensor, schedule: Schedule, batches: list[Inputs]
    ) -> tuple[Equation, Tensor, Schedule, list[Inputs]]:
        own = equation.own
        fixed = {"table": schedule.as_table()} | ({} if own is None else {"start": own.start})
        groups: list[Inputs] = [fixed, inputs_of(equation, f0, schedule), *batches]
        moved = iter(move_together([tensor for group in groups for tensor in group.values()], self.device))
        fixed, inputs, *batches = ({name: next(moved) for name in group} for group in groups)
        own = None if own is None else own._replace(start=fixed["start"])
        return *with_inputs(inputs, schedule._replace(table=fixed["table"]), own), batches
