"""A run as `result.json`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..._support.devices import on_host
from ..._support.files import write_atomically
from ...dynamics.solver import SOLVER_OPTIONS
from ...dynamics.terms import LinearTerm
from ..inference.model import kernel_kind, report_edges, term_kind, term_name
from ..inference.records import Fitted

FORMAT_VERSION = 4  # the earlier ones only lack some keys
FILE_NAME = "result.json"
TENSORS = ("shares", "times", "thresholds", "sizes", "initial", "start")
NUMBERS = ("response_noise", "compromise", "pull")  # each is stored at the top, with its limits
NO_LIMITS = {"lower": None, "upper": None}


def stored_state(solver: nn.Module) -> dict[str, Tensor]:
    """Return the tensors under "state". A fixed compromise has a key of its own in every format."""
    return {name: tensor for name, tensor in solver.state_dict().items() if name != "fixed_compromise"}


@on_host
def save(result: Fitted, folder: Path, overwrite: bool) -> Path:
    """See `FitResult.save`."""
    path = folder if folder.suffix == ".json" else folder / FILE_NAME
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists. Save elsewhere, or pass overwrite=True.")
    document = strict(_document(result))
    # One line for each key keeps the summary readable above the bulk.
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return path


def _document(result: Fitted) -> dict[str, Any]:
    data, solver = result.data, result.solver
    edges = report_edges(result.kernel, data)
    found: dict[str, Any] = {
        "edges": edges,
        "values": result.kernel.averages(edges),
        **NO_LIMITS,
        "determined": None,
    }
    found = asdict(result.intervals) if result.intervals else found
    numbers = {
        name: found.pop(name, None) or {"value": getattr(result, name), **NO_LIMITS} for name in NUMBERS
    }
    response, clock = result._response, result._clock
    return {
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "reason": result.reason,
        "loss": result.loss,
        "observed": asdict(result.observed),
        "kernel": {"kind": kernel_kind(result.kernel), **found},
        **numbers,
        "pace": result.pace,
        "terms": {
            term_name(term): term.strength if isinstance(term, LinearTerm) else None for term in result.terms
        },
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
            for name, tensor in stored_state(solver).items()
        },
        "frozen": [name for name, parameter in solver.named_parameters() if not parameter.requires_grad],
        "response": response
        and {
            "fitted": response.variance.requires_grad,
            "rounding_fitted": response.rounded.requires_grad,
            **response.state_dict(),
        },
        "links": result.likelihood.fitted_to != "shares",
        "clock": clock and clock.times,
        "stretch": clock and clock.stretch,
        "revision": result._revision and result._revision.state_dict(),
        "term_kinds": [term_kind(term) for term in result.terms],
        "profiles": result._profiles,
        "given": result._given,
        "initial": result.initial,
        "data": {
            **{name: getattr(data, name) for name in (*TENSORS, "scale", "populations", "answers", "notes")},
            "panel": data.panel,
            "people": None if data.people is None else data.people._to_json(),
            "axis": data.axis and data.axis._to_json(),
            "cells": data.grid and data.grid.cells,
            "origin": data.calendar and data.calendar.origin.isoformat(),
        },
    }


def strict(value: Any) -> Any:
    """Plain values, with null for a gap or an open limit."""
    if isinstance(value, Tensor | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
