"""A run from `result.json`, in any format so far."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._support.devices import with_plain_torch_state
from ..._support.messages import InputError
from ...dynamics.solver import SOLVER_OPTIONS, ForwardSolver
from ...dynamics.terms import TERMS, Resets, Term
from ...grid import Grid
from ...kernels.base import Kernel
from ...kernels.piecewise import PiecewiseConstantKernel
from ...training.data.calendar import Calendar
from ...training.data.observations import Observations
from ...training.data.people import People
from ...training.data.relative_axis import RelativeAxis
from ..inference.clock import Clock
from ..inference.likelihoods import choose_likelihood
from ..inference.model import KERNELS, term_name
from ..inference.observed.measures import Observed
from ..inference.records import Fitted, Intervals, ModelCheck, Validation
from ..inference.response import Response
from ..inference.search.problem import Settings
from ..numerics.one_person import Revision
from .earlier import completed
from .writing import FILE_NAME, FORMAT_VERSION, NUMBERS, TENSORS, stored_state


@with_plain_torch_state
def load(path: Path, kernel: Kernel | None, terms: Sequence[Term]) -> Fitted:
    """See `load_result`."""
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError("kernel must be an instance of your Kernel subclass, such as Mine(), not the class.")
    terms = [terms] if isinstance(terms, Term) else terms
    if not all(isinstance(term, Term) for term in terms):
        raise TypeError("terms must be instances of your Term subclasses, such as [Mine()], not the classes.")
    if (path / "comparison.json").exists() and not (path / FILE_NAME).exists():
        raise FileNotFoundError(f"{path} holds a comparison. Give the folder of one arm, which is inside it.")
    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists() or path.suffix != ".json":
        raise FileNotFoundError(f"There is no saved run at {path}. Give the folder that fit wrote.")
    try:
        document = json.loads(path.read_bytes())
        version = int(document["format_version"])
        if version <= FORMAT_VERSION:
            return _result(completed(document), kernel, list(terms))
    except _InstanceNeeded as error:
        raise InputError(str(error)) from None
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{path} is cut short, damaged or no saved run ({cause}). Restore it, or fit again."
        ) from error
    raise InputError(
        f"{path} has format {version}, newer than this version's {FORMAT_VERSION}. Upgrade opinion_torch."
    )


class _InstanceNeeded(Exception):
    pass


def _result(document: dict[str, Any], kernel: Kernel | None, terms: Sequence[Term]) -> Fitted:
    data = _observations(document["data"], document["time_unit"])
    result = Fitted(
        solver=_solver(document, data, kernel, terms),
        data=data,
        initial=_tensor(document["initial"]),
        losses=_tensor(document["losses"]).tolist(),
        settings=Settings(**document["settings"]),
        intervals=_intervals(document),
        validation=document["validation"] and Validation(**document["validation"]),
        check=document["check"] and ModelCheck(**document["check"]),
        observed=document["observed"] and Observed(**_opened(document["observed"])),
        likelihood=choose_likelihood(data, None if document["links"] else False)[1],
        _response=_response(document["response"]),
        _clock=_clock(document),
        _revision=_revision(document["revision"]),
        _profiles=document["profiles"],
        _given=document["given"],
        **{name: document[name] for name in ("loss", "converged", "reason", "warnings", "provenance")},
    )
    if terms:  # they may hold numbers that are not in their state
        with torch.no_grad():
            loss = result.likelihood.loss(result._model, data)
        if not math.isclose(loss, result.loss, rel_tol=1e-3, abs_tol=1e-12):
            raise _InstanceNeeded(
                "terms do not match the saved ones. Build them with the same arguments as for the fit."
            )
    return result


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
        people=stored["people"] and People._from_json(stored["people"]),
        axis=stored["axis"] and RelativeAxis._from_json(stored["axis"]),
        notes=tuple(stored["notes"]),
    )


def _solver(
    document: dict[str, Any], data: Observations, kernel: Kernel | None, own: Sequence[Term]
) -> ForwardSolver:
    state = {name: _tensor(part["values"]).reshape(part["shape"]) for name, part in document["state"].items()}
    kind = document["kernel"]["kind"]
    if kernel is None and kind == "custom":
        raise _InstanceNeeded(
            "This run has a kernel of your own, so open it in Python: load_result(path, kernel=Mine())."
        )
    if kernel is None:
        with torch.random.fork_rng(devices=[]):
            kernel = PiecewiseConstantKernel(state["kernel.edges"]) if kind == "bins" else KERNELS[kind]()
    compromise = document["compromise"]["value"]
    compromise = nn.Parameter(_tensor(compromise)) if "compromise" in state else compromise
    options = {name: document["solver"][name] for name in SOLVER_OPTIONS}
    options |= {name: options[name] or math.inf for name in ("max_steps", "max_work")}
    solver = ForwardSolver(
        kernel,
        Grid(*data.scale, document["solver"]["cells"]),
        terms=_terms(document, state, own),
        compromise=compromise,
        **options,
    )
    if _shapes(stored_state(solver)) != _shapes(state):
        raise _InstanceNeeded(
            f"The kernel or a term does not match the saved run, which has the tensors {', '.join(state)}."
        )
    solver.double().eval().load_state_dict(state)
    saved = _tensor(document["kernel"]["values"])
    if kind == "custom" and not torch.allclose(
        kernel.averages(document["kernel"]["edges"]).cpu(), saved, 1e-4, 1e-4 * float(saved.max())
    ):
        raise _InstanceNeeded(
            "kernel does not match the saved one. Build it with the same arguments as for the fit."
        )
    for name, parameter in solver.named_parameters():
        parameter.requires_grad_(name not in document["frozen"])
    return solver


def _terms(document: dict[str, Any], state: dict[str, Tensor], own: Sequence[Term]) -> list[Term]:
    given, terms = {term_name(term): term for term in own}, []
    kinds = document["term_kinds"]
    for place, (name, kind) in enumerate(zip(document["terms"], kinds)):
        if name in given:
            terms.append(given.pop(name))
        elif kind in TERMS:
            terms.append(Resets(base=state.get(f"terms.{place}.base")) if kind == "resets" else TERMS[kind]())
        else:
            cure = "load_result(path, terms=[Mine()])"
            raise _InstanceNeeded(f"This run has a term of your own, {name!r}, so open it in Python: {cure}.")
    if given:
        raise _InstanceNeeded(f"This run has no term {min(given)!r}. Leave it out of terms.")
    return terms


def _revision(stored: dict[str, float] | None) -> Revision | None:
    if stored is None:
        return None
    revision = Revision(0.0, 0.0)
    revision.load_state_dict({name: _tensor(value) for name, value in stored.items()})
    return revision


def _clock(document: dict[str, Any]) -> Clock | None:
    if not document["clock"]:
        return None
    clock = Clock(_tensor(document["clock"]))
    clock.stretch = tuple(document["stretch"] or ())
    clock.pace.data = (_tensor(document["pace"]) / clock.units)[1:]
    return clock


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


def _response(stored: dict[str, Any] | None) -> Response | None:
    if stored is None:
        return None
    response = Response(fitted=stored["fitted"])
    response.load_state_dict({name: _tensor(stored[name]) for name in response.state_dict()})
    response.rounded.requires_grad_(stored["rounding_fitted"])
    return response


def _opened(stored: Any, key: str = "") -> Any:
    """Return the same with each null limit, however deep it lies, as the infinity that it stands for."""
    if isinstance(stored, dict):
        return {name: _opened(part, name) for name, part in stored.items()}
    if isinstance(stored, list):
        return [_opened(part, key) for part in stored]
    return {"lower": -math.inf, "upper": math.inf}.get(key) if stored is None else stored


def _intervals(document: dict[str, Any]) -> Intervals | None:
    stored = document["kernel"]
    if stored["lower"] is None:
        return None
    numbers = {name: document[name] for name in NUMBERS if document[name]["lower"] is not None}
    return Intervals(**_opened({key: value for key, value in stored.items() if key != "kind"} | numbers))
