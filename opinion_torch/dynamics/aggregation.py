"""`AggregationSolver` solves the limit of the paper's equation for small steps, with diffusion."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from .._support.batches import Batch, common_batch, for_each_row
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, check_nonnegative
from ..grid import Grid
from ..kernels.base import Kernel
from ..kernels.groups import GroupKernel
from ..kernels.pairs import PairKernel
from .base import Solver
from .equation import Operator
from .fluxes import FluxOperator
from .terms import Term


class AggregationSolver(Solver):
    """The solver of the aggregation–diffusion equation, with no flux through the ends of the grid:

        ∂f/∂t = −∂(f v)/∂x + ∂²(D f)/∂x²,    v(x) = ∫ θ(x, y)(y − x) f(y) dy.

    It is the limit of `ForwardSolver` for a small compromise μ and the rate θ / (2μ). The scheme conserves mass
    and keeps f ≥ 0. It is of order 2 in dx where D > |v|·dx/2, and of order 1 without diffusion.

    Args:
        kernel: a `Kernel` or a `PairKernel`. Where a signed one is negative, people repel each other.
        grid: the cells of the opinion axis.
        diffusion: D ≥ 0, as a number, a batch of numbers, or a function or module of x. To learn a number, pass an
            `nn.Parameter` that starts above |v|·dx/2, since the blur of the grid hides a smaller one.
        normalize: whether to divide v by ∫ θ(x, y) f(y) dy, as in the model of Hegselmann and Krause.
        terms, backend, max_step, max_steps, max_work: as for `ForwardSolver`.

    Returns:
        When called on f0 and times, the densities at those times, as `ForwardSolver` gives them.

    Examples:
        >>> import opinion_torch as ot
        >>> grid = ot.Grid(-2, 2, 80)
        >>> solver = ot.AggregationSolver(ot.PiecewiseConstantKernel([0, 4], [1]), grid, diffusion=0.1)
        >>> round(grid.variance(solver(grid.uniform(), [10])).item(), 3)  # the steady state has the variance D / θ
        0.1
    """

    _coefficient = "diffusion"
    diffusion: ArrayLike

    def __init__(
        self,
        kernel: Kernel | PairKernel,
        grid: Grid,
        diffusion: ArrayLike | Callable[[Tensor], Tensor] = 0.0,
        normalize: bool = False,
        *,
        terms: Iterable[Term] = (),
        backend: str = "auto",
        max_step: float | None = None,
        max_steps: float = 1e5,
        max_work: float = 1e11,
    ) -> None:
        if isinstance(kernel, GroupKernel):
            raise InputError(
                "AggregationSolver takes a Kernel or a PairKernel. Solve groups with ForwardSolver."
            )
        super().__init__(kernel, grid, diffusion, terms, backend, max_step, max_steps, max_work)
        self.normalize = bool(normalize)
        if not callable(diffusion):
            self._diffusion()

    def project_(self) -> None:
        """Move a negative diffusion back to zero, and so too the parameters that must be nonnegative."""
        super().project_()
        if isinstance(self.diffusion, Tensor) and self.diffusion.is_leaf:
            self.diffusion.detach().clamp_(min=0)

    def _operator(self) -> tuple[Operator, Batch]:
        theta, gap = self._rates_at_faces()
        diffusion, dx = self._diffusion(), self.grid.dx
        batch = common_batch(kernel=theta.shape[: -gap.ndim], diffusion=diffusion.shape[:-1])
        theta, diffusion = theta.reshape(-1, *gap.shape), diffusion.reshape(-1, self.grid.cells) / dx**2
        # The flux −∂(D f)/∂x is a drift of −D′ and a diffusion −D·∂f/∂x, which stays tame where D vanishes.
        drift, at_faces = -diffusion.diff(), (diffusion[:, 1:] + diffusion[:, :-1]) / 2
        if self.normalize:
            check_nonnegative(
                theta, "With normalize=True, θ", "Its integral divides v, so drop one of the two."
            )
        return FluxOperator(dx * theta * gap, drift, at_faces, dx * theta if self.normalize else None), batch

    def _rates_at_faces(self) -> tuple[Tensor, Tensor]:
        """Return θ from each face to each speaker's cell, and their y − x in cells, as matrices of `FluxOperator`."""
        kernel, grid, like = self.kernel, self.grid, self.kernel._like
        cell = torch.arange(grid.cells, dtype=like.dtype, device=like.device)
        if isinstance(kernel, PairKernel):
            return kernel._over_speakers(grid._edges(like)[1:-1], grid).mT, cell[:, None] - cell[:-1] - 0.5
        kernel._check()
        kernel._warn_of_parts()
        reach = int(min(kernel.support / grid.dx + 2, grid.cells - 1))
        theta, gap = kernel.averages(cell[: reach + 1] * grid.dx), cell[:reach] + 0.5
        return torch.cat([theta.flip(-1), theta], -1), torch.cat([gap.flip(0), -gap])

    def _diffusion(self) -> Tensor:
        """Return D (..., cells) at the centres of the cells."""
        given, x = self.diffusion, self.grid._centers(self.kernel._like)
        values = as_tensor(given(x) if callable(given) else given, "diffusion", x)
        if not callable(given) and values.ndim <= 1:
            values = for_each_row(values, 1)
        elif not callable(given) or (values.ndim and x.shape not in (values.shape, values.shape[1:])):
            raise InputError(
                "diffusion must be a number, a batch of numbers, or a function that returns a tensor in the shape "
                f"of x or a batch of those, but gave the shape {tuple(values.shape)}."
            )
        cure = "If an optimizer moved it there, call solver.project_() after each step."
        check_nonnegative(values, "diffusion", cure if isinstance(given, nn.Parameter) else "")
        return values.expand(*values.shape[:-1], len(x))
