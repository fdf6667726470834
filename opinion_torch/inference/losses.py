"""What a fit minimises: the paper's loss, with weights for sampling noise and a penalty if asked."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._messages import InputError
from ..data.observations import Observations
from ..dynamics.linearize import linearize, parameter_jacobian
from ..dynamics.solver import ForwardSolver
from ..kernels.piecewise import PiecewiseConstantKernel
from .cases import Cases, resets_to_average, training_cases
from .densities import possible_shares
from .model import report_edges, trainable
from .noise import Whitening
from .scales import Scales

PENALTIES = ("smooth", "tv")


def share_loss(solver: ForwardSolver, data: Observations) -> Tensor:
    """The paper's loss: half the mean of (M_θ(a, t; f0) − M*(a, t; f0))² over the observed shares.

    It is differentiable in the solver's parameters. Where a population starts from its first wave,
    that wave is not counted.
    """
    if (solver.grid.low, solver.grid.high) != data.scale:
        raise InputError(f"The solver's grid must span the scale of the data, {data.scale}.")
    cases = training_cases(data, solver)
    seen = cases.target.isfinite()
    return (cases.predict(solver)[seen] - cases.target[seen]).square().mean() / 2


class Objective:
    """Residuals r with ½‖r‖² the loss: until `reweigh` is called the paper's, with waves weighed by size."""

    def __init__(
        self, solver: ForwardSolver, data: Observations, penalty: str | None = None, strength: float = 0.0
    ):
        self.solver, self.scales = solver, Scales.of(data)
        self.penalty, self.strength, self.edges = penalty, strength, report_edges(solver.kernel, data)
        self.observed = self.cases = training_cases(data, solver)
        self.base = self.cases.base(solver)
        # One wave ahead the observed start is what a forecast has, so there it stays as it is.
        self.estimates_start = not (self.cases.exact or data.panel or resets_to_average(solver))
        self.whitening: Whitening | None = None
        self.carried_noise, self.expected = torch.zeros_like(self.cases.target), self.cases.target
        sizes = self.cases.sizes
        if not self.cases.exact:
            sizes = 1 / (1 / sizes + 1 / self.cases.first_size[:, None])
        self.by_size = (sizes / sizes[self.cases.target.isfinite().any(-1)].mean()).sqrt()[..., None, None]
        self._use(self.cases)

    def _use(self, cases: Cases) -> None:
        self.cases, self.f0, self.seen = cases, cases.density(self.solver.grid), cases.target.isfinite()
        self.count = int(self.seen.sum())
        self.no_change = float(self.weighted(self.observed.first[:, None] - cases.target).square().sum())

    def weighted(self, errors: Tensor) -> Tensor:
        """(rows, waves, thresholds[, columns]) to (rows, residuals, columns), scaled so that squares sum to a mean."""
        errors = (errors if errors.ndim == 4 else errors[..., None]).where(self.seen[..., None], 0.0)
        weighted = (self.by_size * errors).flatten(1, 2) if self.whitening is None else self.whitening(errors)
        return weighted / self.count**0.5

    def errors(self, shares: Tensor) -> Tensor:
        """Model minus data, as if the run had started from the first wave as observed."""
        return shares + self.carried_noise - self.cases.target

    def residuals(self) -> Tensor:
        density = self.solver(self.f0, self.cases.elapsed, base=self.base)
        shares = self.solver.grid.cdf(density, self.cases.thresholds).cpu()
        return torch.cat([self.weighted(self.errors(shares)).flatten(), self._roughness()])

    def jacobian(self) -> Tensor:
        _, slopes = linearize(self.solver, self.f0, self.cases.elapsed, self.cases.thresholds, base=self.base)
        slopes = self.weighted(slopes.cpu()).flatten(0, 1)
        if not self.strength:
            return slopes
        with torch.enable_grad():
            return torch.cat([slopes, parameter_jacobian(self._roughness(), trainable(self.solver))])

    @torch.no_grad()
    def reweigh(self, extra_weights: Tensor | None = None, stride: float = 1.0) -> tuple[Tensor, Tensor]:
        """Weigh by the sampling noise around the current fit, and return `Cases.linearize`'s first two results.

        The first wave is as noisy as the rest, so the run starts from a better estimate of it, which draws on
        the later waves too. Repeating this and minimising finds the joint optimum in θ and the first wave.
        `stride` is the part of the way that the estimate and the weights move.
        """
        if self.whitening is not None and self.estimates_start:
            errors = self.errors(self.cases.predict(self.solver)).where(self.seen, 0.0)[..., None]
            better = possible_shares(self.observed.first - self.whitening.first_wave_noise(errors))
            self.cases = replace(self.cases, first=self.cases.first.lerp(better, stride))
        shares, slopes, carried = self.cases.linearize(self.solver, extra_weights)
        self.expected = shares if self.whitening is None else self.expected.lerp(shares, stride)
        self.whitening = Whitening(self.cases, self.expected, carried)
        if not self.cases.exact:
            noise = self.observed.first - self.cases.first
            self.carried_noise = torch.einsum("rwts,rs->rwt", carried, noise)
        self._use(self.cases)
        return shares, slopes

    def _roughness(self) -> Tensor:
        """The penalty as residuals. `strength` is relative to the loss of "no change", so it has no unit."""
        if not self.strength:
            return torch.zeros(0, dtype=torch.float64)
        kernel = self.solver.kernel
        # A kernel without bins is cut finely, or it could hide a spike inside one.
        edges = (
            self.edges
            if isinstance(kernel, PiecewiseConstantKernel)
            else np.linspace(0, self.scales.span, 65)
        )
        jumps = kernel.averages(edges).diff().cpu() / self.scales.rate
        if self.penalty == "tv":  # squares to |jump|, rounded off near zero so that it has a derivative
            jumps = jumps * ((jumps.square() + 0.01**2).sqrt() + 0.01).rsqrt()
        return (self.strength * self.no_change) ** 0.5 * jumps
