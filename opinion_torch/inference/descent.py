"""One run of one optimizer, from one starting point."""

import math
from collections.abc import Callable
from typing import Any, TypedDict

import torch
from torch import Tensor

from ..optim.gauss_newton import GaussNewton
from ..optim.vectors import assign, flatten
from .checkpoint import Checkpoint
from .losses import Objective
from .methods import Groups, Method, gauss_newton
from .model import parameter_groups, trainable

EXACT = 1e-29  # a loss this small is rounding error in the shares
LEAD_STEPS = 8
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
    objective: Objective,
    method: Method,
    max_iterations: int,
    report: Callable[[Step], None] = lambda step: None,
    checkpoint: Checkpoint | None = None,
    key: str = "",
    lead: Objective | None = None,
) -> Descent:
    """Minimise from the solver's present parameters, and leave the best ones in it.

    Gauss–Newton takes its first few steps on `lead`, an easier problem for the same solver.
    """
    checkpoint = checkpoint or Checkpoint()
    groups, params = parameter_groups(objective.solver, objective.scales), trainable(objective.solver)
    optimizer = method(groups)
    with torch.no_grad():
        first = _loss(objective.residuals())
    run = Descent(vector=flatten(params).tolist(), loss=float(first), converged=False, reason="", steps=[])
    if (saved := checkpoint.get(key)) is not None:
        run, lead = saved["run"], lead if saved["leading"] else None
        put(params, saved["vector"])
        optimizer.load_state_dict(saved["optimizer"])
        for step in run["steps"]:
            report(step)

    while not run["reason"]:
        before = flatten(params)
        try:
            loss = _step(lead or objective, optimizer, groups)
            if lead is not None:
                loss = float(_loss(objective.residuals().detach()))
        except (ValueError, FloatingPointError) as error:
            run["reason"] = f"a step left the range in which the model can be solved ({error})"
            break
        vector, count = flatten(params), len(run["steps"]) + 1
        if loss < run["loss"]:
            run["vector"], run["loss"] = vector.tolist(), loss
        step = Step(
            loss=loss,
            step_size=float((vector - before).norm()),
            gradient_norm=float(flatten(p.grad for p in params if p.grad is not None).norm()),
            vector=vector.tolist() if count % math.ceil(len(vector) / 500) == 0 else None,
        )
        run["steps"].append(step)
        if lead is not None and (count >= LEAD_STEPS or getattr(optimizer, "status", "") != "running"):
            lead, optimizer = None, method(groups)
            put(params, run["vector"])
        run["converged"], run["reason"] = _verdict(objective, optimizer, groups, run, max_iterations)
        state = {
            "vector": flatten(params).tolist(),
            "optimizer": optimizer.state_dict(),
            "leading": bool(lead),
        }
        checkpoint.put(key, {"run": run, **state})
        report(step)
    put(params, run["vector"])
    return run


def put(params: list[Tensor], vector: list[float]) -> None:
    """Set the parameters from a stored vector."""
    assign(params, torch.tensor(vector, dtype=torch.float64))


def _loss(residuals: Tensor) -> Tensor:
    return residuals.square().sum() / 2


def _step(objective: Objective, optimizer: Any, groups: Groups) -> float:
    """One step, and the loss after it."""

    def residuals() -> Tensor:
        try:
            return objective.residuals()
        except ValueError:  # a trial with a negative or far too fast kernel is just a bad trial
            return torch.tensor(math.inf)

    def project() -> None:
        for group in groups:
            group["params"][0].detach().clamp_(group["lower"], group["upper"])

    def closure() -> Tensor:
        project()  # a line search may have stepped outside
        optimizer.zero_grad()
        loss = _loss(objective.residuals())
        loss.backward()
        return loss

    if isinstance(optimizer, GaussNewton):
        return float(optimizer.step(residuals, objective.jacobian))
    with torch.enable_grad():
        optimizer.step(closure)
    project()
    with torch.no_grad():
        return float(_loss(objective.residuals()))


def _verdict(
    objective: Objective, optimizer: Any, groups: Groups, run: Descent, limit: int
) -> tuple[bool, str]:
    count, status = len(run["steps"]), "running"
    if run["loss"] <= EXACT:
        return True, "the model matches the data to rounding error"
    if isinstance(optimizer, GaussNewton):
        status = optimizer.status
    elif count % CHECK_EVERY == 0 or count >= limit:
        # Small steps do not show that a gradient method has arrived, so ask what Gauss–Newton could still gain.
        params = trainable(objective.solver)
        here = flatten(params)
        put(params, run["vector"])
        if _step(objective, gauss_newton(groups), groups) >= (1 - 1e-5) * run["loss"]:
            status = "converged"
        assign(params, here)
    if status == "converged":
        return True, "no step can lower the loss further"
    if status == "stalled":
        return False, "no step lowers the loss, though its slope says that one should"
    return False, f"it reached max_iterations={limit}" if count >= limit else ""
