"""Offloading takes the time steps on a device while the model stays on the host.

Checks, step sizes and the optimizer all read values, and each reading waits for the device. So a fit keeps them
on the host, and sends the device only a run's inputs: one transfer there and one back.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.devices import move_together
from . import plain
from .equation import Equation, Inputs, inputs_of, with_inputs
from .schedule import Schedule
from .tangents import in_batches, jvp_batches


@dataclass(frozen=True)
class Offload:
    """The backend that runs plain torch on `device`, and returns its results to where the inputs are."""

    device: torch.device

    def solve(self, equation: Equation, f0: Tensor, schedule: Schedule) -> Tensor:
        return plain.solve(*self._send(equation, f0, schedule, [])[:3]).to(f0.device)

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
        return *with_inputs(
            type(equation.operator), inputs, schedule._replace(table=fixed["table"]), own
        ), batches
