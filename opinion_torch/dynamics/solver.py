"""`ForwardSolver` is the paper's forward problem as a module: from a kernel and f0 to the densities f(x, t).

Here θ becomes the rates at which cells meet. The right-hand side and the time loop are in reference.py.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._support.batches import Batch, common_batch
from .._support.messages import InputError
from .._support.tensors import ArrayLike
from ..grid import Grid
from ..kernels.base import Kernel, check_single
from ..kernels.common import BaseKernel
from .base import SOLVER_OPTIONS as SOLVER_OPTIONS
from .base import Solver
from .compromise import COMPROMISE_BOUNDS, HALFWAY, as_compromise
from .equation import Operator
from .pairs import pair_operator
from .reference import DistanceOperator
from .terms import Term


class ForwardSolver(Solver):
    """The solver of the paper's equation, in which two people who meet move to their midpoint:

        ∂f/∂t = ∬ θ(x₁ − x₂) f(x₁) f(x₂) [2δ(x − (x₁ + x₂)/2) − δ(x − x₁) − δ(x − x₂)] dx₁ dx₂.

    It takes Runge–Kutta steps, through which autograd reaches θ. The scheme conserves mass and mean, and is of
    order 2 in dx and 4 in time. The paper has no `compromise` and no `terms`; their defaults give its equation.

    Args:
        kernel: a `Kernel` θ(r), as in the paper; or a `PairKernel` or `GroupKernel`, under which the mean may move.
        grid: the cells of the opinion axis.
        compromise: the fraction 0 < μ ≤ 1 of the gap that each person moves (½ in the paper), a batch of them, or an
            `nn.Parameter` to learn it. Under θ(r), μ and 1 − μ give the same densities, so their derivative at ½ is
            zero: start below ½, and stay there. A function or module μ(x, y) may be negative, which is repulsion.
            A move past an end of the grid stops there.
        terms: added to the right-hand side: `Resets`, `Diffusion`, `Drift`, `Anchor`, or a `Term` of your own.
        backend: "torch" is plain torch, "fused" is compiled CPU code, and "auto" picks "fused" where it can.
        max_step: the longest time step. It is halved as often as the fastest row of a batch needs. By default
            the step is 0.2, and is also doubled where the rates are slow.
        max_steps, max_work: a run with more steps, or more populations × steps × cells², is refused
            with a `RunTooLargeError`.

    Returns:
        When called on f0 and times, the densities at those times, with the kernel's dtype and device. They
        are differentiable in the parameters, in f0 and in the times.

    Examples:
        >>> import opinion_torch as ot
        >>> grid = ot.Grid(-1, 1, 100)
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 2], [1]), grid, compromise=0.25)
        >>> before, after = grid.variance(solver(grid.uniform(), [0, 1]))
        >>> round(-(after / before).log().item(), 2)  # the variance falls at the rate 4μ(1 − μ)θ
        0.75
    """

    _units: ClassVar = {"compromise": (0, 0)}  # `fit` reads from this that μ has no unit of time or opinion.
    _coefficient = "compromise"
    compromise: ArrayLike

    def __init__(
        self,
        kernel: BaseKernel,
        grid: Grid,
        *,
        compromise: ArrayLike | Callable[[Tensor, Tensor], Tensor] = HALFWAY,
        terms: Iterable[Term] = (),
        backend: str = "auto",
        max_step: float | None = None,
        max_steps: float = 1e5,
        max_work: float = 1e11,
    ) -> None:
        if getattr(kernel, "signed", False):
            raise InputError(
                "A signed kernel is no rate of meeting. Solve it with AggregationSolver, or model repulsion here "
                "with a compromise that is a function of x and y."
            )
        if not callable(compromise):
            checked = as_compromise(compromise, batch=True)
            if not isinstance(compromise, Tensor):
                compromise = checked if checked.ndim else float(checked)
        super().__init__(kernel, grid, compromise, terms, backend, max_step, max_steps, max_work)
        if not self._is_by_distance:
            self._refuse_if_too_large(
                1, 1, " A table of all pairs of cells counts as 1,000 steps.", outputs=1000
            )

    @property
    def _is_by_distance(self) -> bool:
        return isinstance(self.kernel, Kernel) and not callable(self.compromise)

    def _operator(self) -> tuple[Operator, Batch]:
        kernel, grid, compromise = self.kernel, self.grid, self.compromise
        if not self._is_by_distance:
            return pair_operator(kernel, compromise, grid)

        # The double integral counts each pair twice, as (x₁, x₂) and as (x₂, x₁).
        pair_rates = 2 * grid.dx * kernel.weights(grid)
        # Cells further apart than this never meet. The margin is for the width of the two cells, and for rounding.
        reach = int(min(kernel.support / grid.dx + 3, grid.cells))
        rows, batch = pair_rates[..., :reach].reshape(-1, reach), pair_rates.shape[:-1]
        if not isinstance(compromise, Tensor) and compromise == HALFWAY:
            return DistanceOperator(rows), batch
        compromise = as_compromise(compromise, rows, batch=True)
        operator = DistanceOperator(rows, compromise.reshape(-1))
        return operator, common_batch(kernel=batch, compromise=compromise.shape)

    def project_(self) -> None:
        """Move negative parameters of the kernel and the terms back to zero, and μ back into its range."""
        super().project_()
        if isinstance(self.compromise, Tensor) and self.compromise.is_leaf:
            with torch.no_grad():
                self.compromise.clamp_(*COMPROMISE_BOUNDS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "compromise"):  # It was pickled by a version that had none.
            self.compromise = HALFWAY


def check_plain(solver: Solver, user: str) -> None:
    """Refuse all but a `ForwardSolver` with one kernel θ(r) and one number μ, for a `user` that needs those."""
    check_single(solver.kernel, user)
    if not isinstance(solver, ForwardSolver):
        raise InputError(
            f"{user} is for ForwardSolver. Train {type(solver).__name__} in a loop, with share_loss."
        )
    as_compromise(solver.compromise)
