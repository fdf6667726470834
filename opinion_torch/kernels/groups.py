"""A kernel for each pair of groups, such as parties, leaders and followers, or open and closed minds."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from .._support.batches import common_batch
from .._support.messages import InputError
from .._support.tensors import ArrayLike, check_nonnegative, largest
from ..grid import Grid
from .arguments import copy_of
from .base import Kernel, check_no_batch
from .common import BaseKernel
from .pairs import PairKernel, pair_weights

Member = Kernel | PairKernel | None


class GroupKernel(BaseKernel):
    """The kernels θ_gh by which each group g listens to each group h.

    A solver with it takes f0 as (groups, cells) or (populations, groups, cells), where each row integrates to 1.

    Args:
        kernels: a square table. `kernels[g][h]` is a `Kernel`, a `PairKernel`, or None if g does not listen to h.
            One kernel may stand in several places.
        sizes: the groups' shares of the population, which sum to 1. They are equal by default, and are
            learned if they are an `nn.Parameter`.

    Returns:
        Called with opinions x and y that broadcast, θ_gh(x, y) with the axes g and h in front.

    Examples:
        >>> import opinion_torch as ot
        >>> anyone = ot.ConfidenceBoundKernel(bound=2)
        >>> kernel = ot.GroupKernel([[None, anyone], [None, None]], sizes=[0.9, 0.1])  # followers and leaders
        >>> grid = ot.Grid(-1, 1, 50)
        >>> density = ot.ForwardSolver(kernel, grid)([grid.uniform(-1, 0), grid.uniform(0, 1)], [10])
        >>> [round(mean, 2) for mean in grid.mean(density)[:, 0].tolist()]
        [0.13, 0.5]
    """

    sizes: Tensor

    def __init__(self, kernels: Sequence[Sequence[Member]], sizes: ArrayLike | None = None) -> None:
        super().__init__()
        rows = [list(row) if isinstance(row, Sequence | nn.ModuleList) else [] for row in kernels]
        if not rows or any(len(row) != len(rows) for row in rows):
            raise InputError(
                "kernels must be a square table: a row for each group, with an entry for each group."
            )
        if not all(isinstance(kernel, Member) for row in rows for kernel in row):
            raise TypeError("Each entry of kernels must be a Kernel, a PairKernel or None.")
        self.kernels = nn.ModuleList(nn.ModuleList(row) for row in rows)  # type: ignore[arg-type]
        self._groups = len(rows)
        self.signed = any(kernel.signed for row in rows for kernel in row if kernel is not None)
        given = copy_of([1 / len(rows)] * len(rows) if sizes is None else sizes, "sizes")
        if (
            given.shape[-1:] != (len(rows),)
            or given.ndim > 2
            or not largest((given.sum(-1) - 1).abs()) <= 1e-4
        ):
            raise InputError(f"sizes must be {len(rows)} shares that sum to 1, not {given.tolist()}.")
        if isinstance(sizes, nn.Parameter):
            self.sizes, sizes = sizes, sizes.detach()
        else:
            self.register_buffer("sizes", given)
        self._copied_from(sizes=sizes)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        return super().__call__(*torch.broadcast_tensors(self._tensor(x, "x"), self._tensor(y, "y")))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        table = self._table([at_pairs(kernel, x, y) for kernel in self._members], x.ndim)
        return table.movedim((-x.ndim - 2, -x.ndim - 1), (0, 1))

    def weights(self, grid: Grid) -> Tensor:
        """Return n_h times the average of θ_gh over each pair of cells, as (..., g, h, listener, speaker)."""
        self._check()
        nothing = self._like.new_zeros(grid.cells, grid.cells)
        table = self._table([nothing if one is None else pair_weights(one, grid) for one in self._members], 2)
        with self._computing():
            sizes = self._tensor(self.sizes, "sizes")
        common_batch(kernels=table.shape[:-4], sizes=sizes.shape[:-1])
        # Learned sizes leave the simplex with each step, and dividing by their sum brings them back.
        return table * (sizes / sizes.sum(-1, keepdim=True))[..., None, :, None, None]

    @torch.no_grad()
    def project_(self) -> None:
        """Move the negative parameters of its kernels back to zero, and learned sizes back to shares."""
        super().project_()
        if isinstance(self.sizes, nn.Parameter):
            self.sizes.clamp_(min=0).div_(self.sizes.sum(-1, keepdim=True))

    def _check(self) -> None:
        check_nonnegative(
            self.sizes, "sizes", "If an optimizer moved one there, call solver.project_() after each step."
        )

    @property
    def _members(self) -> list[Member]:
        """The entries of the table, row by row."""
        return [kernel for row in self.kernels for kernel in row]  # type: ignore[attr-defined]

    def _table(self, entries: list[Tensor], axes: int) -> Tensor:
        """Stack a tensor for each member, which has this many axes after any batch, as (..., g, h, *axes)."""
        groups = self._groups
        names = (f"kernels[{g}][{h}]" for g in range(groups) for h in range(groups))
        common_batch(**{name: entry.shape[: entry.ndim - axes] for name, entry in zip(names, entries)})
        stacked = torch.stack(torch.broadcast_tensors(*entries), -axes - 1)
        return stacked.unflatten(-axes - 1, (groups, groups))


def at_pairs(kernel: Member, x: Tensor, y: Tensor) -> Tensor:
    """Return θ(x, y) for a member of any kind."""
    if kernel is None:
        return torch.zeros_like(x - y)
    return kernel._sample((x - y).abs()) if isinstance(kernel, Kernel) else kernel._sample(x, y)


def table_of(kernel: BaseKernel, x: Tensor, y: Tensor, user: str) -> Tensor:
    """Return θ (g, h, len(x), len(y)) for one kernel of any kind. A kernel without groups counts as one group."""
    x, y = kernel._tensor(x[:, None]), kernel._tensor(y)
    table = (
        kernel(x, y) if isinstance(kernel, GroupKernel) else at_pairs(cast(Member, kernel), x, y)[None, None]
    )
    check_no_batch(table.shape[2:-2], user)
    return table
