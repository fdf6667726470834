"""Tensors and plain values as bytes, in a form that cannot run code when it is read."""

import base64
import io
import json
import pickle
import zipfile
from typing import Any

import numpy as np
import torch
from torch import Tensor

_STORAGES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Byte": torch.uint8,
    "Bool": torch.bool,
}


def to_bytes(value: Any) -> bytes:
    """JSON, in which each object has one key that names its type. Raises `TypeError` for any other type."""
    return json.dumps(_tagged(value), separators=(",", ":")).encode()


def from_bytes(content: bytes) -> Any:
    """The inverse of `to_bytes`, with tensors on the CPU. It also reads what `torch.save` wrote of such values."""
    if content.startswith(b"PK"):
        return _TorchFile(zipfile.ZipFile(io.BytesIO(content))).load()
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
        return _flat(base64.b64decode(content), vars(torch)[dtype]).reshape(shape)
    return value.numpy() if kind == "array" else {"dict": dict, "tuple": tuple}[kind](value)


def _flat(content: bytes, dtype: torch.dtype) -> Tensor:
    if not content:
        return torch.empty(0, dtype=dtype, device="cpu")
    return torch.frombuffer(bytearray(content), dtype=dtype)


class _NumberType:
    """Stands in for a pickled NumPy dtype, which could otherwise be made to hold objects."""

    def __init__(self, code: str, *flags: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        self.code = state[1] + self.code  # the byte order


class _TorchFile(pickle.Unpickler):
    """Every name in the pickle is replaced by a function that only builds a value, and any other is refused.

    `torch.load(weights_only=True)` could be made to run code before torch 2.6, and refuses NumPy's numbers.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        (name,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        super().__init__(io.BytesIO(archive.read(name)))
        self.archive, self.folder = archive, name.removesuffix(".pkl")

    def persistent_load(self, reference: Any) -> Tensor:
        _, dtype, key, *_ = reference
        return _flat(self.archive.read(f"{self.folder}/{key}"), dtype)

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        return {
            "torch._utils._rebuild_tensor_v2": lambda flat, start, shape, strides, *_: flat.as_strided(
                shape, strides, start
            ),
            "collections.OrderedDict": lambda: {},
            "_codecs.encode": lambda text, _: text.encode("latin1"),
            "numpy.dtype": lambda *parts: _NumberType(*parts),
            "numpy.core.multiarray.scalar": lambda kind, content: np.frombuffer(content, kind.code).item(),
        }[f"{module.replace('._core', '.core')}.{name}"]
