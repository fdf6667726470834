"""The forward problem as a module."""

import math
import sys
from collections.abc import Iterable
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from .._messages import ON_COMMAND_LINE, InputError, option
from .._tensors import ArrayLike, peek
from .._too_large import RunTooLargeError
from ..grid import Grid, as_density
from ..kernels.base import Kernel
from . import reference
from .compromise import COMPROMISE_BOUNDS, HALFWAY, as_compromise
from .equation import DEFAULT_STEP, Equation, Schedule, choose_step
from .offload import Offload
from .own_terms import OwnTerms
from .terms import LinearTerm, Term, add_up
from .times import read_start, read_times

BACKENDS = ("auto", "torch", "fused")
SOLVER_OPTIONS = ("backend", "max_step", "max_steps", "max_work")


class ForwardSolver(nn.Module):
    """Solves ∂f/∂t = ∬ θ(x₁ − x₂) f(x₁) f(x₂) [2δ(x − (x₁ + x₂)/2) − δ(x − x₁) − δ(x − x₂)] dx₁ dx₂.

    That is the paper's equation, in which two people who meet move to their midpoint. With a `compromise` μ
    each moves that fraction of the gap, to x₁ + μ(x₂ − x₁) and x₂ + μ(x₁ − x₂). The scheme conserves mass and
    mean, and is of order 2 in dx and 4 in time.

    Args:
        kernel: θ.
        grid: the cells of the opinion axis.
        compromise: 0 < μ ≤ 1, as a number, or as an `nn.Parameter` to learn it. μ and 1 − μ give the same
            densities, so their derivative at ½ is zero: start below ½, and stay there.
        terms: added to the right-hand side: `Resets`, `Diffusion`, `Drift`, `Anchor`, or a `Term` of your own.
        backend: "torch" is plain torch, "fused" is compiled CPU code, and "auto" picks "fused" where it can.
        max_step: the longest time step. It is halved as often as the rates need. By default the step
            is 0.2, and is also doubled where the rates are slow.
        max_steps, max_work: a run with more steps, or more populations × steps × cells², is refused
            with a `RunTooLargeError`.

    Returns:
        When called on f0 and times, the densities at those times, with the kernel's dtype and device. They
        are differentiable in the parameters, in f0 and in the times.

    Example:
        >>> import opinion_torch as ot
        >>> grid = ot.Grid(-1, 1, 100)
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2], [1]), grid, compromise=0.25)
        >>> before, after = grid.variance(solver(grid.uniform(), [0, 1]))
        >>> round(-(after / before).log().item(), 2)  # the variance falls at the rate 4μ(1 − μ)θ
        0.75
    """

    _units: ClassVar = {"compromise": (0, 0)}
    _offloaded_to: torch.device | None = None

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        *,
        compromise: float | Tensor = HALFWAY,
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
            raise TypeError(
                "terms must be instances of Resets, Diffusion, Drift, Anchor or a subclass of Term."
            )
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
        if max_step is not None and not 0 < max_step < math.inf:
            raise InputError(f"max_step must be a positive time, not {max_step}.")
        checked = as_compromise(compromise)
        self.compromise = compromise if isinstance(compromise, Tensor) else float(checked)
        self.kernel, self.grid, self.terms = kernel, grid, nn.ModuleList(terms)
        self.backend, self.max_step, self.max_steps, self.max_work = backend, max_step, max_steps, max_work
        for term in self._own_terms():
            term.to(kernel._anchor.dtype)
        if any(part.device != kernel._like.device for part in (*self.parameters(), *self.terms.buffers())):
            self.to(kernel._like.device)
        self._refuse_if_too_large(1, 1, "")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "compromise"):  # saved whole by a version that had none
            self.compromise = HALFWAY

    def forward(
        self, f0: ArrayLike, times: ArrayLike, *, base: ArrayLike | None = None, start: ArrayLike = 0.0
    ) -> Tensor:
        """The densities (populations, times, cells), or (times, cells) for a single f0.

        Args:
            f0: the densities at t = 0, (populations, cells) or (cells,).
            times: any times ≥ 0, as one list or (populations, times).
            base: the densities that `Resets` draws from, if it has none of its own; by default f0.
            start: the time that a `Term` sees at f0, or one for each population. `times` still count from f0.
        """
        solve = self._solve
        # A run is laid out from values, in NumPy and numba, none of which `torch.compile` can trace. Asking to
        # be left out would import the compiler, which takes seconds, so that is done only once it is there.
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            solve = torch.compiler.disable(solve)
        return solve(f0, times, base, start)

    def _solve(self, f0: ArrayLike, times: ArrayLike, base: ArrayLike | None, start: ArrayLike) -> Tensor:
        f0 = as_density(f0, self.grid, "f0", self.kernel._like)
        batch = f0.reshape(-1, self.grid.cells)
        equation = self._equation(self._base(base, batch), start)
        backend, schedule = self._backend(batch), self._schedule(equation, batch, times)
        density = backend.solve(equation, batch, schedule)
        if equation.own is not None:
            equation.own.check_run(batch, density, schedule.times, schedule.step)
        return density if f0.ndim == 2 else density[0]

    def project_(self) -> None:
        """Move negative parameters of the kernel and the terms back to zero, and μ back into its range."""
        for part in (self.kernel, *cast(Iterable[Term], self.terms)):
            part.project_()
        if isinstance(self.compromise, Tensor) and self.compromise.is_leaf:
            with torch.no_grad():
                self.compromise.clamp_(*COMPROMISE_BOUNDS)

    def _offload(self, device: torch.device | None = None) -> Self:
        """Move to the host, but go on taking the time steps on `device`: by default, where they are taken now."""
        device = device or self._offloaded_to or self.kernel._like.device
        self._offloaded_to = None if device.type == "cpu" else device
        return self.cpu()

    def _gather(self) -> Self:
        """The inverse of `_offload`: all of it on the device."""
        device = vars(self).pop("_offloaded_to", None)
        return self if device is None else self.to(device)

    def _own_terms(self) -> list[Term]:
        return [term for term in cast(Iterable[Term], self.terms) if not isinstance(term, LinearTerm)]

    def _base(self, base: ArrayLike | None, f0: Tensor) -> Tensor:
        base = f0 if base is None else torch.atleast_2d(as_density(base, self.grid, "base", f0))
        if len(base) not in (1, len(f0)):
            raise InputError(f"base has {len(base)} densities, but f0 has {len(f0)}.")
        return base.expand_as(f0)

    def _equation(self, base: Tensor, start: ArrayLike = 0.0) -> Equation:
        reach = int(min(self.grid.cells, self.kernel.support / self.grid.dx + 3))
        pair_rates = 2 * self.grid.dx * self.kernel.weights(self.grid)[:reach]
        halfway = not isinstance(self.compromise, Tensor) and self.compromise == HALFWAY
        for term in cast(Iterable[Term], self.terms):
            term._check()
        linear, own = [term for term in self.terms if isinstance(term, LinearTerm)], self._own_terms()
        bands, source = add_up(linear, self.grid, base) if linear else (None, None)
        return Equation(
            pair_rates,
            bands,
            source,
            None if halfway else as_compromise(self.compromise, base),
            OwnTerms.of(own, self.grid, read_start(start, base)) if own else None,
        )

    def _schedule(self, equation: Equation, f0: Tensor, times: ArrayLike) -> Schedule:
        when, lag = read_times(times, len(f0))
        rate, max_step = equation.fastest_rate(self.grid.dx), self.max_step
        if equation.own is not None:
            equation.own.check_start(f0)
            # A term that is slow at f0 may speed up later, so the default step is not doubled.
            rate, max_step = rate + equation.own.fastest_rate(f0), max_step or DEFAULT_STEP
        if not math.isfinite(rate):
            refusal = RunTooLargeError if rate == math.inf else InputError
            raise refusal("The kernel and terms must give finite rates, but give NaN or infinity.")
        step = choose_step(rate, max_step)
        cause = f" Rates up to {rate:.3g} and max_step allow steps of {step:.3g}, up to time {when.max():g}."
        self._refuse_if_too_large(len(f0), when.max() / step, cause, outputs=when.shape[1])
        return Schedule.of(when, step, None if lag is None else lag.to(f0))

    def _refuse_if_too_large(self, populations: int, steps: float, cause: str, outputs: int = 0) -> None:
        work = populations * (steps + outputs) * self.grid.cells**2
        for amount, what, limit in (
            (steps, "steps", "max_steps"),
            (work, "populations × steps × cells²", "max_work"),
        ):
            if amount > getattr(self, limit):
                where = " of fit or forecast" if ON_COMMAND_LINE.get() else " in ForwardSolver or fit"
                raise RunTooLargeError(
                    f"This run needs {amount:.3g} {what}, over the limit of {getattr(self, limit):.3g}.{cause} "
                    f"Ask for less, or raise the limit with {getattr(option, limit)}{where}."
                )

    def _backend(self, f0: Tensor) -> Any:
        device = self._offloaded_to or f0.device
        on_cpu = device.type == "cpu" and peek(f0) is not None
        own = self._own_terms()
        if self.backend == "torch" or (self.backend == "auto" and (own or not on_cpu)):
            return reference if self._offloaded_to is None else Offload(device)
        if own:
            raise InputError(
                f"The fused backend is compiled, so it cannot call the Python code of {type(own[0]).__name__}. "
                'Use backend="auto" or "torch".'
            )
        if not on_cpu:
            raise InputError(f'The fused backend runs on the CPU, not on {device}. Use backend="torch".')
        from .fused import bridge  # numba takes a while to import, and plain torch does not need it

        return bridge


def solver_within(module: nn.Module) -> ForwardSolver:
    """The solver itself, or the one that a wrapper such as `DistributedDataParallel` holds."""
    found = (
        [part for part in module.modules() if isinstance(part, ForwardSolver)]
        if isinstance(module, nn.Module)
        else []
    )
    if len(found) != 1:
        raise TypeError(
            f"solver must be a ForwardSolver or a module around one, but holds {len(found)} of them."
        )
    return found[0]
