"""One run of one optimizer, from one starting point."""

import math
from collections.abc import Callable
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.nn.utils.parametrize import ParametrizationList

from ...._support.messages import InputError
from ....optim.gauss_newton import GaussNewton
from ....optim.vectors import flatten
from ..model import trainable
from .checkpoint import Checkpoint
from .loss import Loss
from .methods import Method, gauss_newton
from .parameters import Groups, parameter_groups

EXACT = 1e-29  # a loss this small is rounding error in the shares
STALLED = "no step lowers the loss, though its slope says that one should"
WARM_UP_STEPS = 8
STORED_PER_STEP = 500  # parameter values, on average
CHECK_EVERY = 100  # steps of a gradient method between tests for convergence


class Step(TypedDict):
    """The iterate after a step. `vector` is left out of most steps of a large network."""

    loss: float
    step_size: float
    gradient_norm: float
    vector: list[float] | None


class Descent(TypedDict):
    """The best iterate so far. `reason` is empty until the run ends."""

    vector: list[float]
    loss: float
    converged: bool
    reason: str
    steps: list[Step]


def descend(
    target: Loss,
    method: Method,
    max_iterations: int,
    report: Callable[[Step], None],
    checkpoint: Checkpoint,
    key: str,
    warm_up: Loss | None = None,
) -> Descent:
    """Minimise from the model's present parameters, and leave the best ones in it.

    Gauss–Newton takes its first few steps on `warm_up`, an easier problem for the same model.
    """
    model = target.objective.model
    groups, params = parameter_groups(model, target.scales), trainable(model)
    optimizer = method(groups)
    run = Descent(vector=model.vector(), loss=target.item(), converged=False, reason="", steps=[])
    if (saved := checkpoint.get(key)) is not None:
        run, warm_up = saved["run"], warm_up if saved["leading"] else None
        model.set_vector(saved["vector"])
        optimizer.load_state_dict(saved["optimizer"])
        for step in run["steps"]:
            report(step)

    while not run["reason"]:
        before = flatten(params)
        try:
            loss = _step(warm_up or target, optimizer, groups)
            if warm_up is not None:
                loss = target.item()
        except (InputError, FloatingPointError) as error:
            run["reason"] = f"a step left the range in which the model can be solved ({error})"
            break
        vector, count = flatten(params), len(run["steps"]) + 1
        if loss < run["loss"]:
            run["vector"], run["loss"] = vector.tolist(), loss
        step = Step(
            loss=loss,
            step_size=float((vector - before).norm()),
            gradient_norm=float(flatten(p.grad for p in params if p.grad is not None).norm()),
            vector=vector.tolist() if count % math.ceil(len(vector) / STORED_PER_STEP) == 0 else None,
        )
        run["steps"].append(step)
        if warm_up is not None and (count >= WARM_UP_STEPS or getattr(optimizer, "status", "") != "running"):
            warm_up, optimizer = None, method(groups)
            model.set_vector(run["vector"])
        run["converged"], run["reason"] = _ending(target, optimizer, groups, run, max_iterations)
        state = {"vector": model.vector(), "optimizer": optimizer.state_dict(), "leading": bool(warm_up)}
        checkpoint.put(key, {"run": run, **state})
        report(step)
    model.set_vector(run["vector"])
    return run


def _step(target: Loss, optimizer: Any, groups: Groups) -> float:
    """Take one step, and return the loss after it."""

    def residuals() -> Tensor:
        try:
            return target.residuals()
        except InputError:  # our own refusal of a negative or far too fast kernel; any other error is a bug
            return torch.tensor(math.inf)

    def project() -> None:
        for group in groups:
            group["params"][0].detach().clamp_(group["lower"], group["upper"])
        if any(isinstance(group["owner"], ParametrizationList) for group in groups):
            target.objective.model.solver.project_()  # their bounds are on the values that they show

    def closure() -> Tensor:
        project()  # a line search may have stepped outside
        optimizer.zero_grad()
        loss = target.value()
        loss.backward()
        return loss

    if isinstance(optimizer, GaussNewton):
        return float(optimizer.step(residuals, target.jacobian))
    with torch.enable_grad():
        optimizer.step(closure)
    project()
    return target.item()


def _ending(target: Loss, optimizer: Any, groups: Groups, run: Descent, limit: int) -> tuple[bool, str]:
    count, status = len(run["steps"]), "running"
    if run["loss"] <= EXACT:
        return True, "the model matches the data to rounding error"
    if isinstance(optimizer, GaussNewton):
        status = optimizer.status
    elif count % CHECK_EVERY == 0 or count >= limit:
        # Small steps do not show that a gradient method has arrived, so ask what Gauss–Newton could still gain.
        model = target.objective.model
        here = model.vector()
        model.set_vector(run["vector"])
        if _step(target, gauss_newton(groups), groups) >= (1 - 1e-5) * run["loss"]:
            status = "converged"
        model.set_vector(here)
    if status == "converged":
        return True, "no step can lower the loss further"
    if status == "stalled":
        return False, STALLED
    return False, f"it reached max_iterations={limit}" if count >= limit else ""
