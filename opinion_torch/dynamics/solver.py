"""`ForwardSolver` is the paper's forward problem as a module: from a kernel and f0 to the densities f(x, t).

The time loop is `solve` in reference.py. This file prepares its inputs.
"""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from .._support.messages import InputError
from .._support.tensors import ArrayLike
from ..grid import Grid, as_density
from ..kernels.base import Kernel
from .backends import BACKENDS, choose_backend
from .compiler import outside_compiler
from .compromise import COMPROMISE_BOUNDS, HALFWAY, as_compromise
from .equation import Equation
from .offload import Offloadable
from .own_terms import OwnTerms
from .stepping import plan_steps, refuse_if_too_large
from .terms import LinearTerm, Term, add_up, as_terms, base_densities
from .times import read_start

SOLVER_OPTIONS = ("backend", "max_step", "max_steps", "max_work")


class ForwardSolver(Offloadable, nn.Module):
    """This module solves the paper's equation, in which two people who meet move to their midpoint:

        ∂f/∂t = ∬ θ(x₁ − x₂) f(x₁) f(x₂) [2δ(x − (x₁ + x₂)/2) − δ(x − x₁) − δ(x − x₂)] dx₁ dx₂.

    It takes Runge–Kutta steps, through which autograd reaches θ. The scheme conserves mass and mean, and is of
    order 2 in dx and 4 in time. The paper has no `compromise` and no `terms`; their defaults give its equation.

    Args:
        kernel: θ.
        grid: the cells of the opinion axis.
        compromise: the fraction 0 < μ ≤ 1 of the gap that each person moves (½ in the paper), or an `nn.Parameter`
            to learn it. μ and 1 − μ give the same densities, so their derivative at ½ is zero: start below ½,
            and stay there.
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

    _units: ClassVar = {"compromise": (0, 0)}  # `fit` reads from this that μ has no unit of time or opinion.
    _refuse_if_too_large = refuse_if_too_large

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
        if not isinstance(kernel, Kernel):
            raise TypeError("kernel must be a Kernel. Subclass Kernel, or wrap a network in NeuralKernel.")
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
        if max_step is not None and not 0 < max_step < math.inf:
            raise InputError(f"max_step must be a positive time, not {max_step}.")
        checked = as_compromise(compromise)
        self.compromise = compromise if isinstance(compromise, Tensor) else float(checked)
        self.kernel, self.grid = kernel, grid
        self.terms = nn.ModuleList(as_terms(terms, kernel._like.dtype))
        self.backend, self.max_step, self.max_steps, self.max_work = backend, max_step, max_steps, max_work
        self._move_to_kernel_device()
        self._refuse_if_too_large(populations=1, steps=1)

    @outside_compiler
    def forward(
        self, f0: ArrayLike, times: ArrayLike, *, base: ArrayLike | None = None, start: ArrayLike = 0.0
    ) -> Tensor:
        """Return the densities (populations, times, cells), or (times, cells) for a single f0.

        Args:
            f0: the densities at t = 0, (populations, cells) or (cells,). A population is one f0 of the paper's set.
            times: any times ≥ 0, as one list or (populations, times).
            base: the densities that `Resets` draws from, if it has none of its own; by default f0.
            start: the time that a `Term` sees at f0, or one for each population. `times` still count from f0.
        """
        f0 = as_density(f0, self.grid, "f0", like=self.kernel._like)
        batch = f0 if f0.ndim == 2 else f0[None]
        equation = self._equation(base_densities(base, batch, self.grid), start)
        schedule = plan_steps(self, equation, batch, times)
        # This is the time loop: `solve` in reference.py, or its compiled twin in fused/.
        density = choose_backend(self, batch).solve(equation, batch, schedule)
        if equation.own is not None:  # A term that the user wrote may have lost mass or blown up.
            equation.own.check_run(batch, density, schedule.times, schedule.step)
        return density if f0.ndim == 2 else density[0]

    def project_(self) -> None:
        """Move negative parameters of the kernel and the terms back to zero, and μ back into its range."""
        for part in (self.kernel, *cast(Iterable[Term], self.terms)):
            part.project_()
        if isinstance(self.compromise, Tensor) and self.compromise.is_leaf:
            with torch.no_grad():
                self.compromise.clamp_(*COMPROMISE_BOUNDS)

    def _equation(self, base: Tensor, start: ArrayLike = 0.0) -> Equation:
        """Discretize the equation at the present parameters. θ enters only through `pair_rates`."""
        kernel, grid, terms = self.kernel, self.grid, cast(list[Term], list(self.terms))
        # The double integral counts each pair twice, as (x₁, x₂) and as (x₂, x₁).
        pair_rates = 2 * grid.dx * kernel.weights(grid)
        # Cells further apart than this never meet. The margin is for the width of the two cells, and for rounding.
        reach = kernel.support / grid.dx + 3
        if reach < grid.cells:
            pair_rates = pair_rates[: int(reach)]

        # The rest is not in the paper. The built-in terms add up to A·f + b, with the `bands` of A and a `source` b.
        halfway = not isinstance(self.compromise, Tensor) and self.compromise == HALFWAY
        for term in terms:
            term._check()
        linear, own = [term for term in terms if isinstance(term, LinearTerm)], self._own_terms()
        bands, source = add_up(linear, grid, base) if linear else (None, None)
        return Equation(
            pair_rates,
            bands,
            source,
            compromise=None if halfway else as_compromise(self.compromise, base),
            own=OwnTerms.of(own, grid, read_start(start, base)) if own else None,
        )

    def _own_terms(self) -> list[Term]:
        """Return the terms that the user wrote, which have no matrix form."""
        return [term for term in cast(Iterable[Term], self.terms) if not isinstance(term, LinearTerm)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "compromise"):  # It was pickled by a version that had none.
            self.compromise = HALFWAY
