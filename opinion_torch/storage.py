"""`result.json`: one strict JSON file that holds a whole run, its summary first."""

import json
import math
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._files import write_atomically
from ._messages import InputError
from .data.calendar import Calendar
from .data.observations import Observations
from .dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from .dynamics.terms import TERMS, Resets
from .grid import Grid
from .inference.model import KERNELS, kernel_kind, report_edges
from .inference.records import Fitted, Intervals, ModelCheck, Validation
from .inference.response import Response
from .inference.search.problem import Settings
from .kernels.base import Kernel
from .kernels.piecewise import PiecewiseConstantKernel

FORMAT_VERSION = 2  # format 1 lacks some keys, and is read as it is
FILE_NAME = "result.json"
TENSORS = ("shares", "times", "thresholds", "sizes", "initial", "start")


def save(result: Fitted, folder: Path, overwrite: bool) -> Path:
    """See `FitResult.save`."""
    path = folder if folder.suffix == ".json" else folder / FILE_NAME
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists. Save elsewhere, or pass overwrite=True.")
    document = _strict(_document(result))
    # One line for each key keeps the summary readable above the bulk.
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return path


def load(path: Path, kernel: Kernel | None) -> Fitted:
    """See `load_result`."""
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError("kernel must be an instance of your Kernel subclass, such as Mine(), not the class.")
    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists() or path.suffix != ".json":
        raise FileNotFoundError(f"There is no saved run at {path}. Give the folder that fit wrote.")
    try:
        document = json.loads(path.read_bytes())
        version = int(document["format_version"])
        if version <= FORMAT_VERSION:
            return _result(document, kernel)
    except _KernelNeeded as error:
        raise InputError(str(error)) from None
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{path} is cut short, damaged or no saved run ({cause}). Restore it, or fit again."
        ) from error
    raise InputError(
        f"{path} has format {version}, newer than this version's {FORMAT_VERSION}. Upgrade opinion_torch."
    )


class _KernelNeeded(Exception):
    pass


def _document(result: Fitted) -> dict[str, Any]:
    data, solver = result.data, result.solver
    edges = report_edges(result.kernel, data)
    bare: dict[str, Any] = {"edges": edges, "values": result.kernel.averages(edges)} | dict.fromkeys(
        ("lower", "upper", "determined")
    )
    found, response = asdict(result.intervals) if result.intervals else bare, result._response
    noise = found.pop("response_noise", None) or {
        "value": result.response_noise,
        "lower": None,
        "upper": None,
    }
    return {
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "reason": result.reason,
        "loss": result.loss,
        "kernel": {"kind": kernel_kind(result.kernel), **found},
        "response_noise": noise,
        "terms": {type(term).__name__.lower(): term.strength for term in result.terms},
        "validation": result.validation and asdict(result.validation),
        "check": result.check and asdict(result.check),
        "warnings": result.warnings,
        "time_unit": data.calendar and data.calendar.unit,
        "settings": asdict(result.settings),
        "provenance": result.provenance,
        "solver": {"cells": solver.grid.cells, **{name: getattr(solver, name) for name in SOLVER_OPTIONS}},
        "losses": result.losses,
        "state": {
            name: {"shape": tensor.shape, "values": tensor.flatten()}
            for name, tensor in solver.state_dict().items()
        },
        "frozen": [name for name, parameter in solver.named_parameters() if not parameter.requires_grad],
        "response": response and {"fitted": response.variance.requires_grad, **response.state_dict()},
        "given": result._given,
        "initial": result.initial,
        "data": {
            **{name: getattr(data, name) for name in (*TENSORS, "scale", "populations", "answers", "notes")},
            "panel": data.panel,
            "cells": data.grid and data.grid.cells,
            "origin": data.calendar and data.calendar.origin.isoformat(),
        },
    }


def _strict(value: Any) -> Any:
    """Plain values, with null for a gap or an open limit."""
    if isinstance(value, Tensor | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _result(document: dict[str, Any], kernel: Kernel | None) -> Fitted:
    data = _observations(document["data"], document["time_unit"])
    return Fitted(
        solver=_solver(document, data, kernel),
        data=data,
        initial=_tensor(document["initial"]),
        losses=_tensor(document["losses"]).tolist(),
        settings=Settings(**document["settings"]),
        intervals=_intervals(document),
        validation=document["validation"] and Validation(**document["validation"]),
        check=document["check"] and ModelCheck(**document["check"]),
        _response=_response(document.get("response")),
        _given=document["given"],
        **{name: document[name] for name in ("loss", "converged", "reason", "warnings", "provenance")},
    )


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))  # null becomes NaN


def _observations(stored: dict[str, Any], unit: str | None) -> Observations:
    low, high = stored["scale"]
    return Observations(
        **{name: None if stored[name] is None else _tensor(stored[name]) for name in TENSORS},  # type: ignore[arg-type]
        scale=(low, high),
        grid=stored["cells"] and Grid(low, high, stored["cells"]),
        populations=tuple(stored["populations"]),
        answers=stored["answers"] and tuple(stored["answers"]),
        calendar=None if unit is None else Calendar(datetime.fromisoformat(stored["origin"]), unit),
        panel=stored["panel"],
        notes=tuple(stored["notes"]),
    )


def _solver(document: dict[str, Any], data: Observations, kernel: Kernel | None) -> ForwardSolver:
    state = {name: _tensor(part["values"]).reshape(part["shape"]) for name, part in document["state"].items()}
    kind = document["kernel"]["kind"]
    if kernel is None and kind == "custom":
        raise _KernelNeeded(
            "This run has a kernel of your own, so open it in Python: load_result(path, kernel=Mine())."
        )
    if kernel is None:
        with torch.random.fork_rng(devices=[]):
            kernel = PiecewiseConstantKernel(state["kernel.edges"]) if kind == "bins" else KERNELS[kind]()
    terms = [
        Resets(base=state.get(f"terms.{place}.base")) if name == "resets" else TERMS[name]()
        for place, name in enumerate(document["terms"])
    ]
    options = {name: document["solver"][name] for name in SOLVER_OPTIONS}
    options |= {name: options[name] or math.inf for name in ("max_steps", "max_work")}
    solver = ForwardSolver(kernel, Grid(*data.scale, document["solver"]["cells"]), terms=terms, **options)
    if _shapes(solver) != {name: tensor.shape for name, tensor in state.items()}:
        raise _KernelNeeded(f"kernel does not match the saved one, which has the tensors {', '.join(state)}.")
    solver.double().load_state_dict(state)
    saved = _tensor(document["kernel"]["values"])
    if kind == "custom" and not torch.allclose(
        kernel.averages(document["kernel"]["edges"]).cpu(), saved, 1e-4, 1e-4 * float(saved.max())
    ):
        raise _KernelNeeded(
            "kernel does not match the saved one. Build it with the same arguments as for the fit."
        )
    for name, parameter in solver.named_parameters():
        parameter.requires_grad_(name not in document["frozen"])
    return solver


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in module.state_dict().items()}


def _response(stored: dict[str, Any] | None) -> Response | None:
    if stored is None:
        return None
    response = Response(fitted=stored["fitted"])
    response.load_state_dict({name: _tensor(stored[name]) for name in response.state_dict()})
    return response


def _intervals(document: dict[str, Any]) -> Intervals | None:
    stored, noise = document["kernel"], document.get("response_noise")
    if stored["lower"] is None:
        return None
    open_limit = {"lower": -math.inf, "upper": math.inf}
    restored: dict[str, Any] = {
        "response_noise": noise if noise and noise["lower"] is not None else None,
        "upper": [math.inf if limit is None else limit for limit in stored["upper"]],
        "parameters": {
            name: {key: open_limit[key] if value is None else value for key, value in limits.items()}
            for name, limits in stored["parameters"].items()
        },
    }
    return Intervals(**{key: value for key, value in stored.items() if key != "kind"} | restored)
