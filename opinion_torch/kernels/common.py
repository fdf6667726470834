"""What kernels of the distance, of both opinions and of groups have in common."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor, check_finite, check_nonnegative
from .bounded import Bounded

_UNSTEADY_IN_TRAINING = (
    nn.BatchNorm1d,
    nn.SyncBatchNorm,
    nn.Dropout,
    nn.Dropout1d,
    nn.AlphaDropout,
    nn.RReLU,
)


class BaseKernel(Bounded):
    """The base class of every kernel. It has a dtype and a device, and checks what `forward` returns.

    Attributes:
        signed: whether θ may be negative, which only `AggregationSolver` accepts.
    """

    signed = False
    _dtype_probe: Tensor
    _groups = 0  # The densities of a kernel with groups have an axis for them.
    # A solver or `move_loss` notes the ends of the opinion axis here, for plots and errors.
    _axis: tuple[float, float] | None = None

    def __init__(self) -> None:
        super().__init__()
        # It follows .to(), so that a kernel without parameters has a dtype and a device too.
        self.register_buffer("_dtype_probe", torch.zeros((), dtype=torch.float64), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_anchor" in self._buffers:  # Older pickles have the probe under this name.
            probe = self._buffers.pop("_anchor")
            self._non_persistent_buffers_set.discard("_anchor")
            self.register_buffer("_dtype_probe", probe, persistent=False)
        self._mark_signed()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        # `torch.func.stack_module_state` lists the probe among the buffers.
        state.pop(f"{prefix}_dtype_probe", None)
        super()._load_from_state_dict(state, prefix, *others)

    def _check(self) -> None:
        super()._check()
        for name in self._units if self.signed else ():
            check_finite(getattr(self, name), f"{type(self).__name__}: {name}")
        self._mark_signed()

    def _mark_signed(self) -> None:
        """Tell our optimizers, which by default keep parameters nonnegative, to leave those of a signed θ free."""
        for part in self.modules() if self.signed else ():
            for name, parameter in part.named_parameters(recurse=False):
                parameter._signed = name not in getattr(part, "nonnegative", ())  # type: ignore[attr-defined]

    def _checked(self, values: object, shape: torch.Size, arguments: str) -> Tensor:
        """Check what `forward` gave for points in this shape, and convert it to the kernel's dtype."""
        name = f"{type(self).__name__}.forward({arguments})"
        if not isinstance(values, Tensor) or shape not in (values.shape, values.shape[1:]):
            raise InputError(
                f"{name} must return a tensor of the same shape as {arguments[0]}, or a batch of them along a "
                "first axis."
            )
        if self.signed:
            check_finite(values, name)
        else:
            check_nonnegative(
                values, name, "End it with a softplus or an exp, or list its rates in `nonnegative`."
            )
        return self._tensor(values)

    def _warn_of_parts(self) -> None:
        for part in self.modules():
            if part.training and isinstance(part, _UNSTEADY_IN_TRAINING):
                warnings.warn(
                    f"{type(self).__name__} holds a {type(part).__name__} in training mode, so θ at one distance "
                    "depends on chance or on the others. Call .eval() on the kernel; its weights still train.",
                    stacklevel=1,
                )
            jump = getattr(part, "_jumps_at", None)
            if jump and getattr(part, jump).requires_grad and (part is not self or self._moves_jump()):
                warnings.warn(
                    f"{type(self).__name__} has no derivative in the {jump} of its {type(part).__name__}, since "
                    "it sees that only at single distances. Make the jump a sigmoid, or freeze it with "
                    "requires_grad_(False).",
                    stacklevel=1,
                )

    def _moves_jump(self) -> bool:
        """Tell whether a subclass has moved the jump away from `_jumps_at`, so that its derivative is lost."""
        return False

    @property
    def _like(self) -> Tensor:
        """An empty tensor of the dtype and on the device that the kernel computes in."""
        probe, own = self._dtype_probe, next(iter(self._parameters.values()), None)
        first = next(self.parameters(), probe) if own is None else own  # A walk through the parts is slow.
        return torch.empty(0, dtype=probe.dtype, device=first.device)

    def _tensor(self, value: ArrayLike, name: str = "r") -> Tensor:
        return as_tensor(value, name, self._like)

    def _argument(self, value: ArrayLike, name: str) -> Tensor:
        """Convert an argument of `forward` to the dtype of the parameters that it will meet."""
        return as_tensor(value, name, next(self.parameters(), self._dtype_probe))
