"""The likelihood's objective with a penalty on roughness, and a faint one on response noise."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ....dynamics.linearize import parameter_jacobian
from ....training.penalties import roughness
from ..likelihoods.base import Objective
from ..model import Cache, trainable
from ..scales import Scales

PRIOR_PRECISION = 9.0  # the gain in χ² that it takes to move a parameter of the response to its upper bound


@dataclass(frozen=True)
class Loss:
    """Residuals r with ½‖r‖² the loss. `strength` is relative to the loss of "no change", so it has no unit."""

    objective: Objective
    scales: Scales
    penalty: str | None = None
    strength: float = 0.0
    _cache: Cache = field(default_factory=Cache, init=False)

    def residuals(self) -> Tensor:
        """Return r. It is cached, since each step begins where the one before ended."""
        return self._cache.recall("residuals", self.objective.model, self._residuals)

    def value(self) -> Tensor:
        return self.residuals().square().sum() / 2

    @torch.no_grad()
    def item(self) -> float:
        return float(self.value())

    def jacobian(self) -> Tensor:
        residuals, jacobian = (part.cpu() for part in self.objective.linearize())
        with torch.enable_grad():
            penalty = parameter_jacobian(self._roughness(), trainable(self.objective.model)).cpu()
        size = residuals.norm().clamp(min=1e-300)
        prior = size * self._prior_jacobian + self._prior().detach().outer(residuals @ jacobian / size)
        return torch.cat([jacobian, penalty, prior])

    def _residuals(self) -> Tensor:
        residuals = self.objective.residuals().cpu()
        return torch.cat([residuals, self._roughness(), residuals.norm() * self._prior()])

    def _prior(self) -> Tensor:
        """Return the residuals of a prior on the response's parameters, as parts of the other residuals' length.

        Where little moves, any noise fits. Without the prior, a fit would then run to the most noise and a wild θ.
        """
        if not len(jacobian := self._prior_jacobian):
            return jacobian.new_zeros(0)
        return jacobian @ torch.cat([p.flatten() for p in trainable(self.objective.model)]).cpu()

    @cached_property
    def _prior_jacobian(self) -> Tensor:
        """(fitted parameters of the response, all trainable entries)."""
        model, sizes = self.objective.model, []
        for path, parameter in model.named_parameters():
            owner, _, name = path.partition(".")
            if parameter.requires_grad:
                most = model.response.limits(name)[1] if model.response and owner == "response" else math.inf
                sizes += [most] * parameter.numel()
        weight = (PRIOR_PRECISION / self.objective.independent) ** 0.5
        jacobian = weight / torch.tensor(sizes, dtype=torch.float64)
        return jacobian * (torch.arange(len(jacobian)) == jacobian.nonzero())

    def _roughness(self) -> Tensor:
        if not (self.penalty and self.strength):
            return torch.zeros(0, dtype=torch.float64)
        kernel, scales = self.objective.model.solver.kernel, self.scales
        jumps = roughness(kernel, scales.span, penalty=self.penalty, rate=scales.rate, residuals=True).cpu()
        return (self.strength * self.objective.no_change) ** 0.5 * jumps
