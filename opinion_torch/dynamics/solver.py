"""The forward problem as a module."""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._messages import InputError
from .._tensors import ArrayLike, as_array, peek
from ..grid import Grid, as_density
from ..kernels.base import Kernel
from . import reference
from .equation import Equation, Schedule, choose_step
from .terms import Term

BACKENDS = ("auto", "torch", "fused")
SOLVER_OPTIONS = ("backend", "max_step", "max_steps", "max_work")


class ForwardSolver(nn.Module):
    """Solves ∂f/∂t = ∬ θ(x₁ − x₂) f(x₁) f(x₂) [2δ(x − (x₁ + x₂)/2) − δ(x − x₁) − δ(x − x₂)] dx₁ dx₂.

    The scheme conserves mass and mean, and is of order 2 in dx and 4 in time. The result is differentiable
    in the parameters and in f0, and has the kernel's dtype and device.

    Args:
        kernel: θ.
        grid: the cells of the opinion axis.
        terms: any of `Resets`, `Diffusion`, `Drift` and `Anchor`, added to the right-hand side.
        backend: "torch" is plain torch, "fused" is compiled CPU code, and "auto" picks "fused" on the CPU.
        max_step: the longest time step. It is halved as often as the rates need. By default the step
            is 0.2, and is also doubled where the rates are slow.
        max_steps, max_work: a run with more steps, or more populations × steps × cells², is refused.
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        *,
        terms: Iterable[Term] = (),
        backend: str = "auto",
        max_step: float | None = None,
        max_steps: float = 1e5,
        max_work: float = 1e11,
    ) -> None:
        super().__init__()
        terms = [terms] if isinstance(terms, Term) else list(terms)
        if not isinstance(kernel, Kernel):
            raise TypeError("kernel must be a Kernel. Subclass Kernel, or wrap a network in NeuralKernel.")
        if not all(isinstance(term, Term) for term in terms):
            raise TypeError("terms must be instances of Resets, Diffusion, Drift or Anchor.")
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
        if max_step is not None and not 0 < max_step < math.inf:
            raise InputError(f"max_step must be a positive time, not {max_step}.")
        self.kernel, self.grid, self.terms = kernel, grid, nn.ModuleList(terms)
        self.backend, self.max_step, self.max_steps, self.max_work = backend, max_step, max_steps, max_work
        self._refuse_if_too_large(1, 1, "")

    def forward(self, f0: ArrayLike, times: ArrayLike, *, base: ArrayLike | None = None) -> Tensor:
        """The densities (populations, times, cells), or (times, cells) for a single f0.

        Args:
            f0: the densities at t = 0, (populations, cells) or (cells,).
            times: any times ≥ 0, as one list or (populations, times).
            base: the densities that `Resets` draws from, if it has none of its own; by default f0.
        """
        f0 = as_density(f0, self.grid, "f0", self.kernel._tensor(0.0))
        batch = f0.reshape(-1, self.grid.cells)
        equation = self._equation(self._base(base, batch))
        density = self._backend(batch).solve(equation, batch, self._schedule(equation, batch, times))
        return density if f0.ndim == 2 else density[0]

    def project_(self) -> None:
        """Move the negative parameters of the kernel and the terms back to zero."""
        for part in (self.kernel, *cast(Iterable[Term], self.terms)):
            part.project_()

    def _base(self, base: ArrayLike | None, f0: Tensor) -> Tensor:
        base = f0 if base is None else torch.atleast_2d(as_density(base, self.grid, "base", f0))
        if len(base) not in (1, len(f0)):
            raise InputError(f"base has {len(base)} densities, but f0 has {len(f0)}.")
        return base.expand_as(f0)

    def _equation(self, base: Tensor) -> Equation:
        reach = int(min(self.grid.cells, self.kernel.support / self.grid.dx + 3))
        pair_rates = 2 * self.grid.dx * self.kernel.weights(self.grid)[:reach]
        if not self.terms:
            return Equation(pair_rates)
        bands, source = base.new_zeros(3, self.grid.cells), torch.zeros_like(base)
        for term in cast(Iterable[Term], self.terms):
            term._check()
            unit_bands, unit_source = term(self.grid, base)
            bands, source = bands + term.strength * unit_bands, source + term.strength * unit_source
        return Equation(pair_rates, bands, source)

    def _schedule(self, equation: Equation, f0: Tensor, times: ArrayLike) -> Schedule:
        if isinstance(times, Tensor) and times.requires_grad:
            raise InputError("The solver has no derivative in times. Pass times.detach().")
        when = np.atleast_2d(as_array(times, "times"))
        if when.ndim > 2 or len(when) not in (1, len(f0)) or not when.size:
            raise InputError(
                f"times must be one list, or one for each of {len(f0)} populations, not {when.shape}."
            )
        if not (np.isfinite(when).all() and when.min() >= 0):
            raise InputError("times must be finite and not negative, because f0 holds at t = 0.")
        rate = equation.fastest_rate(self.grid.dx)
        if not math.isfinite(rate):
            raise InputError("The kernel and terms must give finite rates, but give NaN or infinity.")
        step = choose_step(rate, self.max_step)
        cause = f" Rates up to {rate:.3g} and max_step allow steps of {step:.3g}, up to time {when.max():g}."
        self._refuse_if_too_large(len(f0), when.max() / step, cause, outputs=when.shape[1])
        return Schedule.of(when, step)

    def _refuse_if_too_large(self, populations: int, steps: float, cause: str, outputs: int = 0) -> None:
        work = populations * (steps + outputs) * self.grid.cells**2
        for amount, what, limit in (
            (steps, "steps", "max_steps"),
            (work, "populations × steps × cells²", "max_work"),
        ):
            if amount > getattr(self, limit):
                raise InputError(
                    f"This run needs {amount:.3g} {what}, over the limit of {getattr(self, limit):.3g}.{cause} "
                    f"Ask for less, or raise the limit with {limit}= in ForwardSolver or fit."
                )

    def _backend(self, f0: Tensor) -> ModuleType:
        on_cpu = f0.device.type == "cpu" and peek(f0) is not None
        if self.backend == "torch" or (self.backend == "auto" and not on_cpu):
            return reference
        if not on_cpu:
            raise InputError(f'The fused backend runs on the CPU, not on {f0.device}. Use backend="torch".')
        from .fused import bridge  # numba takes a while to import, and plain torch does not need it

        return bridge
