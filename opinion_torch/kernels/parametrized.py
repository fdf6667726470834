"""Support for `torch.nn.utils.parametrize`, which moves parameters and renames them."""

import copy
import re
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList


class Parametrizations(nn.ModuleDict):
    """A `ModuleDict` that accepts the key "values", which a plain one refuses because it has a method of that name."""

    def __setitem__(self, key: str, module: nn.Module) -> None:
        self._modules[key] = module

    @property
    def values(self) -> Any:  # type: ignore[override]
        # `get_parameter` and `functional_call` walk a path by attributes.
        return self._modules["values"] if "values" in self._modules else super().values


def public_path(path: str) -> str:
    """Return the name under which a module shows a parameter: "rate" for "parametrizations.rate.original"."""
    return re.sub(r"\bparametrizations\.(\w+)\.original$", r"\1", path)


@torch.no_grad()
def shown_value(chain: ParametrizationList, original: Tensor) -> Tensor:
    """Return what the module would show if this were the stored parameter."""
    value = original.to(chain.original)
    for step in copy.deepcopy(list(chain)):  # a step may keep state, as `spectral_norm` does
        value = step(value)
    return value


def keeps_sign(chain: ParametrizationList) -> bool:
    """Tell whether each shown entry has the sign of its stored one, so that a bound at zero carries over."""
    if not chain.is_tensor:
        return False
    zero = torch.zeros_like(chain.original)
    if shown_value(chain, zero).any():
        return False
    units = torch.eye(zero.numel(), dtype=zero.dtype, device=zero.device).reshape(zero.numel(), *zero.shape)
    return all(shown_value(chain, unit).sign().equal(unit) for unit in (*units, *-units))


def stays_nonnegative(root: nn.Module, path: str) -> bool:
    """Tell whether the stored parameter at `path` must stay nonnegative, for its owner's `nonnegative` to hold."""
    owner, _, name = public_path(path).rpartition(".")
    if name not in getattr(root.get_submodule(owner), "nonnegative", ()):
        return False
    holder = root.get_submodule(path.rpartition(".")[0])
    return not isinstance(holder, ParametrizationList) or keeps_sign(holder)
