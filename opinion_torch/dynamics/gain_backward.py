"""A backward pass for the gain term of meeting halfway, which saves only the densities.

Autograd would keep the product of every pair of cells at every stage, which is gigabytes on a fine grid.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.derivatives import only_backward
from .equation import times_vector


def with_custom_backward(gain: Callable[[Tensor], Tensor], pair_rates: Tensor) -> Callable[[Tensor], Tensor]:
    """Wrap `gain`, the gain term at these rates, for backward passes. Other modes differentiate it as it is."""
    rates = pad(pair_rates[:, 2:], (2, 0))
    return lambda f: _Gain.apply(gain, f, rates) if only_backward(f, rates) else gain(f)


class _Gain(torch.autograd.Function):
    generate_vmap_rule = True  # a checkpoint may be recomputed under vmap, though on plain tensors

    @staticmethod
    def forward(gain: Callable[[Tensor], Tensor], f: Tensor, rates: Tensor) -> Tensor:
        return gain(f)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[None, Tensor, Tensor]:
        """Compute the VJP in torch's own operations, so that it has derivatives too."""
        f, rates = ctx.saved_tensors
        cells, reach = f.shape[-1], rates.shape[1]
        # Entry i + j is the sum of the output's gradient over where the pair (i, j) lands.
        twice = torch.stack([grad_output, grad_output], -1).reshape(*grad_output.shape[:-1], 2 * cells)
        at_midpoint = pad(twice[..., :-1] + twice[..., 1:], (reach - 1, reach - 1)).unfold(-1, reach, 1)
        partners = pad(f, (reach - 1, reach - 1)).unfold(-1, reach, 1)
        above = partners[..., reach - 1 :, :] * at_midpoint[..., reach - 1 :: 2, :]
        below = partners[..., :cells, :] * at_midpoint[..., : 2 * cells - 1 : 2, :]
        in_rates = (f[..., None, :] @ above)[..., 0, :].sum_to_size(rates.shape)
        return None, times_vector(above, rates) + times_vector(below, rates.flip(1)), in_rates
