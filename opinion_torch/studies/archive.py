"""Tensors and plain values as bytes, in a form that cannot run code when it is read."""

import base64
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_bytes(value: Any) -> bytes:
    """JSON, in which each object has one key that names its type. Raises `TypeError` for any other type."""
    return json.dumps(_tagged(value), separators=(",", ":")).encode()


def from_bytes(content: bytes) -> Any:
    """The inverse of `to_bytes`, with tensors on the CPU."""
    return json.loads(content, object_hook=_untagged)


def _tagged(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return value if set(map(type, value)) == {float} else [_tagged(part) for part in value]
    if isinstance(value, dict):
        return {"dict": [[_tagged(key), _tagged(part)] for key, part in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _tagged(list(value))}
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, np.ndarray):
        return {"array": _tagged(torch.from_numpy(value.copy()))}
    if isinstance(value, Tensor):
        flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        content = base64.b64encode(flat.view(torch.uint8).numpy().tobytes()).decode()
        return {"tensor": [str(value.dtype).removeprefix("torch."), list(value.shape), content]}
    raise TypeError(f"a {type(value).__name__} is neither a tensor nor a plain value")


def _untagged(tagged: dict[str, Any]) -> Any:
    ((kind, value),) = tagged.items()
    if kind == "tensor":
        dtype, shape, content = value
        return flat_tensor(base64.b64decode(content), vars(torch)[dtype]).reshape(shape)
    return value.numpy() if kind == "array" else {"dict": dict, "tuple": tuple}[kind](value)


def flat_tensor(content: bytes, dtype: torch.dtype) -> Tensor:
    """The numbers in these bytes."""
    if not content:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(bytearray(content), dtype=dtype)
