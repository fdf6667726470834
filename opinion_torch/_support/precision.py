"""Autocast and TF32 round the factors of a float32 product to three digits, at which mass and shares are lost."""

import torch
from torch import Tensor


def products_are_rounded(tensor: Tensor) -> bool:
    """Tell whether torch may lower the precision of this tensor in a matrix product. It never does in float64."""
    if tensor.dtype != torch.float32:
        return False
    try:
        lowered = torch.get_float32_matmul_precision() != "highest"
        return lowered or torch.is_autocast_enabled(tensor.device.type)
    except RuntimeError:  # The precision was set for one backend alone, or the device knows no autocast.
        return True


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` at the full precision of their dtype."""
    return (left.double() @ right.double()).to(left.dtype) if products_are_rounded(left) else left @ right
