"""Products of many small matrices. On the CPU, NumPy makes them several times as fast as torch does."""

from typing import Any

import torch
from torch import Tensor

from .._derivatives import has_tangent
from .._tensors import has_storage, in_transform


def batch_product(left: Tensor, right: Tensor) -> Tensor:
    """Return `torch.bmm(left, right)`, with derivatives of any order."""
    plain = not (in_transform() or torch.compiler.is_compiling()) and all(
        type(part) is Tensor
        and part.is_cpu
        and part.dtype == torch.float64
        and has_storage(part)
        and not has_tangent(part)
        for part in (left, right)
    )
    return _Product.apply(left, right) if plain else left @ right


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return torch.from_numpy(left.detach().contiguous().numpy() @ right.detach().contiguous().numpy())

    @staticmethod
    def backward(ctx: Any, seeds: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), needed = ctx.saved_tensors, ctx.needs_input_grad
        return (
            batch_product(seeds, right.mT) if needed[0] else None,
            batch_product(left.mT, seeds) if needed[1] else None,
        )
