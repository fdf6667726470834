"""The Levenberg–Marquardt method for least squares under bounds."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.optim.optimizer import Optimizer, ParamsT

from .._support.derivatives import forward_mode, outside_inference_mode
from .._support.messages import InputError
from .vectors import assign, bounded_least_squares, flatten, is_signed


class GaussNewton(Optimizer):
    """An optimizer that minimises ½‖r‖² for the residuals r that a closure returns. No step raises the loss.

    A step δ minimises ‖r + J·δ‖² + damping·‖r‖²·‖δ / scale‖² exactly, within the bounds. A group's
    "lr" is the fraction of δ that is taken: 1, unless a scheduler changes it.

    Args:
        lower, upper: bounds on every entry. Pass `lower=-math.inf` for parameters of either sign. Those
            of a signed kernel have no bound at zero.
        scale: the typical size of a parameter. These three can be set for each parameter group.
        damping: its first value. It falls after good steps and rises after bad ones.
        tolerance: converged once a step promises less than this fraction of the loss.

    Returns:
        `step` returns the loss after it, and `status` says whether to go on.

    Examples:
        >>> import opinion_torch as ot
        >>> kernel = ot.PiecewiseConstantKernel([0, 1], [1.0])
        >>> optimizer = ot.GaussNewton(kernel.parameters())
        >>> while optimizer.status == "running":
        ...     loss = optimizer.step(lambda: kernel.values**2 - 9)
        >>> optimizer.status, round(kernel.values.item(), 6)
        ('converged', 3.0)
    """

    # Torch's wrappers around these two import its compiler, which takes seconds.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    state_dict = inspect.unwrap(Optimizer.state_dict)

    def __init__(
        self,
        params: ParamsT,
        *,
        lower: float = 0.0,
        upper: float = math.inf,
        scale: float = 1.0,
        damping: float = 0.1,
        tolerance: float = 1e-10,
    ) -> None:
        if not (lower < upper and scale > 0 and damping > 0 and tolerance >= 0):
            raise InputError(
                "lower must be below upper, scale and damping positive, and tolerance not negative."
            )
        numbers = {"lower": lower, "upper": upper, "scale": scale, "damping": damping, "tolerance": tolerance}
        # All state lives in the first group, where load_state_dict restores it without casting.
        defaults = {name: float(value) for name, value in numbers.items()}
        super().__init__(params, defaults | {"lr": 1.0, "status": "running"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:  # saved by a version that had none
            group.setdefault("lr", 1.0)

    @property
    def status(self) -> str:
        """One of "running", "converged", or "stalled" if no step helps though one should."""
        return self.param_groups[0]["status"]

    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor], jacobian: Callable[[], Tensor] | None = None
    ) -> Tensor:
        """Take one step and return the loss after it. Leaves the gradient from before it in `.grad`.

        Args:
            closure: returns the residuals, in any shape. It does not call `backward`.
            jacobian: returns their derivatives (residuals, trainable entries). By default forward-mode
                autograd gets them, with one call of `closure` for each entry.
        """
        with outside_inference_mode():
            return self._step(closure, jacobian)

    def _step(self, closure: Callable[[], Tensor], jacobian: Callable[[], Tensor] | None) -> Tensor:
        settings = self.param_groups[0]
        pairs = [(p, group) for group in self.param_groups for p in group["params"] if p.requires_grad]
        params = [p for p, _ in pairs]
        lower, upper, scale, fraction = (
            np.concatenate([np.full(p.numel(), float(group[name])) for p, group in pairs])
            for name in ("lower", "upper", "scale", "lr")
        )
        if any(p.is_inference() for p in params):
            raise InputError(
                "A parameter was made in inference mode, so it has no derivatives. Make it outside."
            )
        with torch.no_grad():  # A signed kernel marks its parameters when it is used, so this comes first.
            residuals = closure()
        signed = np.concatenate([np.full(p.numel(), is_signed(p)) for p in params])
        start, lower = _array(flatten(params)), np.where(signed & (lower == 0), -math.inf, lower)
        if (start < lower).any() or (start > upper).any():
            raise InputError("A parameter starts outside its bounds. For either sign, pass lower=-math.inf.")
        with torch.no_grad():
            r, rounding = _array(residuals).ravel(), torch.finfo(residuals.dtype).eps ** 0.75
            matrix = _array(_forward_jacobian(closure, params) if jacobian is None else jacobian())
        matrix = matrix.reshape(len(r), len(start))
        if not (np.isfinite(r).all() and np.isfinite(matrix).all()):
            raise FloatingPointError(
                "The residuals or their derivatives hold NaN or infinity; no step was taken."
            )
        for p in params:
            p.grad = torch.empty_like(p)
        assign([p.grad for p in params], torch.from_numpy(r) @ torch.from_numpy(matrix))

        model = _LinearModel(matrix * scale, r, (lower - start) / scale, (upper - start) / scale)
        loss, best = float(np.square(r).sum()) / 2, start
        try:
            while fraction.any():
                move, predicted_reduction = model.solve(settings["damping"])
                if predicted_reduction <= settings["tolerance"] * loss or np.abs(move).max() < 1e-14:
                    stationary = model.is_stationary(settings["tolerance"], rounding)
                    settings["status"] = "converged" if stationary else "stalled"
                    break
                if (fraction != 1).any():
                    move = (fraction * move).clip(model.lower, model.upper)
                    predicted_reduction = max(model.reduction(move), np.finfo(float).tiny)
                trial = np.where(move <= model.lower, lower, start + move * scale).clip(lower, upper)
                assign(params, torch.from_numpy(trial))
                with torch.no_grad():
                    trial_loss = float(np.square(_array(closure()).ravel()).sum()) / 2
                ratio = (loss - trial_loss) / predicted_reduction
                change = 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 5.0  # NaN counts as a bad step
                settings["damping"] = max(settings["damping"] * change, 1e-12)
                if ratio > 1e-4:
                    loss, best, settings["status"] = trial_loss, trial, "running"
                    break
        finally:
            assign(params, torch.from_numpy(best))
        settings["damping"] = min(settings["damping"], 1e6)  # so that it recovers if the residuals change
        return torch.tensor(loss, dtype=torch.float64, device="cpu")


class _LinearModel:
    """The linear model r + J·δ, reduced by QR so that each trial costs little."""

    def __init__(self, jacobian: np.ndarray, r: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        # In torch, because NumPy's threads would fight torch's for the cores.
        triangle = torch.linalg.qr(torch.from_numpy(np.column_stack([jacobian, r])), mode="r").R.numpy()
        self.jacobian, self.r, self.lower, self.upper = triangle[:, :-1], triangle[:, -1], lower, upper
        self.residual_norm = float(np.linalg.norm(r))
        self.jacobian_norm = float(np.linalg.norm(self.jacobian))

    def solve(self, damping: float) -> tuple[np.ndarray, float]:
        """Return the step, and the fall in the loss that it promises."""
        count = len(self.lower)
        if self.residual_norm <= 1e-15 * self.jacobian_norm or self.jacobian_norm == 0:
            return np.zeros(count), 0.0
        # The floor keeps directions that the residuals do not see from drifting on rounding errors.
        ridge = math.sqrt(damping) * self.residual_norm + 1e-10 * self.jacobian_norm
        matrix = np.vstack([self.jacobian, ridge * np.eye(count)])
        move = bounded_least_squares(matrix, np.r_[-self.r, np.zeros(count)], self.lower, self.upper)
        return move, self.reduction(move)

    def reduction(self, move: np.ndarray) -> float:
        change = self.jacobian @ move
        return float(-change @ (self.r + change / 2))

    def is_stationary(self, tolerance: float, rounding: float) -> bool:
        """Tell whether the residuals are at rounding level, or even a lightly damped step promises next to nothing."""
        small = max(10 * tolerance, 1e-5) * self.residual_norm**2 / 2
        return self.residual_norm <= rounding * self.jacobian_norm or self.solve(1.0)[1] <= small


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()


@forward_mode()
def _forward_jacobian(closure: Callable[[], Tensor], params: list[Tensor]) -> Tensor:
    columns, unseen = [], []
    for param in params:
        for index in range(param.numel()):
            direction = param.new_zeros(param.numel())
            direction[index] = 1
            with forward_ad.dual_level():
                # The closure reads the parameter itself, so the tangent has to go into it in place.
                param.copy_(forward_ad.make_dual(param.detach().clone(), direction.reshape(param.shape)))
                residuals, tangent = forward_ad.unpack_dual(closure())
                columns.append((torch.zeros_like(residuals) if tangent is None else tangent).reshape(-1))
        if param.numel() and tangent is None:
            unseen.append(param)
    cure = "The closure must compute them from the parameters, with no detach, item or NumPy on the way"
    if len(unseen) == len(params):
        raise InputError(f"The residuals have no derivative in any parameter. {cure}; or pass jacobian=.")
    if unseen and _moves_with(closure, unseen, residuals):
        text = f"The residuals move with a parameter in which they have no derivative, so it is not fitted. {cure}."
        warnings.warn(text, stacklevel=1)
    return torch.stack(columns, dim=1)


def _moves_with(closure: Callable[[], Tensor], params: list[Tensor], residuals: Tensor) -> bool:
    """Tell whether the residuals change with these parameters, in which case their derivative was lost."""
    start = flatten(params)
    try:
        assign(params, start * (1 - 1e-3) + 1e-6 * (start == 0))
        return not closure().equal(residuals)
    finally:
        assign(params, start)
