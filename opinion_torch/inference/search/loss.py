"""The likelihood's objective with a penalty on roughness."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...dynamics.linearize import parameter_jacobian
from ...kernels.piecewise import PiecewiseConstantKernel
from ..likelihoods.objective import Objective
from ..model import trainable
from ..scales import Scales

PENALTIES = ("smooth", "tv")
SLICES = 64  # a kernel without bins is cut this finely, or it could hide a spike inside one
ROUNDING = 0.01  # of |jump| near zero, in natural rates, so that it has a derivative


@dataclass(frozen=True)
class Loss:
    """Residuals r with ½‖r‖² the loss. `strength` is relative to the loss of "no change", so it has no unit."""

    objective: Objective
    scales: Scales
    penalty: str | None = None
    strength: float = 0.0

    def residuals(self) -> Tensor:
        residuals = self.objective.residuals()
        return torch.cat([residuals, self._roughness()]) if self.strength else residuals

    def value(self) -> Tensor:
        return self.residuals().square().sum() / 2

    def jacobian(self) -> Tensor:
        slopes, parameters = self.objective.jacobian(), trainable(self.objective.runs.model)
        with torch.enable_grad():
            return (
                torch.cat([slopes, parameter_jacobian(self._roughness(), parameters)])
                if self.strength
                else slopes
            )

    def _roughness(self) -> Tensor:
        kernel = self.objective.runs.model.solver.kernel
        binned = isinstance(kernel, PiecewiseConstantKernel)
        edges = kernel.edges if binned else np.linspace(0, self.scales.span, SLICES + 1)
        jumps = kernel.averages(edges).diff().cpu() / self.scales.rate
        if self.penalty == "tv":  # squares to |jump|
            jumps = jumps * ((jumps.square() + ROUNDING**2).sqrt() + ROUNDING).rsqrt()
        return (self.strength * self.objective.no_change) ** 0.5 * jumps
