"""Finding the work that a checkpoint holds for a fit, and refusing one that was made for another."""

import hashlib
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..._support.files import patiently
from ..._support.messages import InputError
from ...dynamics.compromise import HALFWAY
from ...optim.gauss_newton import GaussNewton
from ..archive import from_bytes
from ..fitting.building import build_problem
from ..fitting.options import Options
from ..inference.model import kernel_kind, trainable
from ..inference.scales import Scales
from ..inference.search.checkpoint import FORMAT_VERSION, Checkpoint
from ..inference.search.methods import METHODS, Method
from ..inference.search.parameters import parameter_groups
from ..inference.search.problem import Problem
from ..inference.search.starts import FIRST_START
from .earlier import earlier_options, read_pickled, unstretched, with_calendar_clock


class Work(NamedTuple):
    """What to solve, by which method, and what is done. `restarted` says that only stored parameters could be used."""

    problem: Problem
    method: Method | None
    checkpoint: Checkpoint = Checkpoint()  # Without a path it keeps nothing, so all fits may share it.
    restarted: bool = False


def with_checkpoint(work: Work, options: Options) -> Work:
    """The work with what its checkpoint holds. A fit that was begun under earlier defaults goes on under them."""
    problem, method, path = work.problem, work.method, options.checkpoint
    if not path:
        return work
    if not Path(path).exists():
        return Work(problem, method, Checkpoint(path, fingerprint(problem, method)))
    stored, entries = read_checkpoint(Path(path))
    if stored == fingerprint(problem, method):
        return Work(problem, method, Checkpoint(path, stored, entries))
    for earlier in earlier_options(options):
        problem = unstretched(build_problem(earlier)[0], earlier)
        if stored == fingerprint(problem, method):
            return Work(problem, method, Checkpoint(path, stored, entries))
        if stored == fingerprint(with_calendar_clock(problem), method, adjusted=False):
            start = {FIRST_START: _best_start(problem, entries)}
            return Work(
                problem, method, Checkpoint(path, fingerprint(problem, method), start), restarted=True
            )
    raise InputError(
        f"The checkpoint {path} belongs to other data or options. Resume with the same ones, or fit into another "
        "folder."
    )


def _best_start(problem: Problem, entries: dict[str, Any]) -> list[float]:
    """The template's values, with the solver's taken from the best descent that was stored."""
    runs = [entry["run"] for key, entry in entries.items() if key.startswith("start ")]
    count, vector = sum(p.numel() for p in trainable(problem.template.solver)), problem.template.vector()
    return min(runs, key=lambda run: run["loss"])["vector"][:count] + vector[count:] if runs else vector


def read_checkpoint(path: Path) -> tuple[str, dict[str, Any]]:
    """The fingerprint and the entries."""
    content = patiently(path.read_bytes)
    try:
        stored = read_pickled(content) if content.startswith(b"PK") else from_bytes(content)
        if (version := int(stored["format_version"])) <= FORMAT_VERSION:
            return stored["inputs"], stored["entries"]
    except Exception as error:  # a damaged file shows through many kinds of error
        raise InputError(f"The checkpoint {path} is damaged. Delete it to fit from the beginning.") from error
    raise InputError(f"The checkpoint {path} has the newer format {version}. Upgrade opinion_torch.")


def fingerprint(problem: Problem, method: Method | None, adjusted: bool = True) -> str:
    """A hash of what makes two fits the same one. Checkpoints hold it, so it must stay as it is for the same fit.

    Without `adjusted`, it is that of the releases that adjusted all moves alike, and so had another loss.
    """
    data, model, solver = problem.data, problem.template, problem.template.solver
    parts: list[object] = [data.shares, data.times, data.thresholds, data.sizes, data.scale]
    parts += [
        data.initial,
        data.start,
        data.panel,
        astuple(problem.settings)[: None if problem.settings.strength_rule else -1],
        solver.grid.cells,
        solver.max_step,
    ]
    parts += [type(module).__name__ for module in (solver.kernel, *solver.terms)]
    unused = {"solver.fixed_compromise"} | (set() if model.fits("response.rounded") else {"response.rounded"})
    parts += [value for name, value in model.state_dict().items() if name not in unused]
    parts.append(
        [parameter.requires_grad for name, parameter in model.named_parameters() if name not in unused]
    )
    if kernel_kind(solver.kernel) == "custom":  # it may hold numbers that are not in its state
        parts += [f"{weight:.6g}" for weight in solver.kernel.weights(solver.grid).tolist()]
    if problem.likelihood.fitted_to != "shares" and (people := data.people):
        parts += [people.population, people.values, people.weights]
        parts += [part for part in (people.shown, people.selected, people.truth) if part is not None]
    parts += ["adjusted"] * (adjusted and problem.likelihood.fitted_to == "moves")
    parts += model.clock.stretch if model.clock else ()
    if not isinstance(solver.compromise, Tensor) and solver.compromise != HALFWAY:
        parts.append(solver.compromise)
    if own := solver._equation(
        probe := solver.kernel._tensor(solver.grid.normalize(solver.grid.centers - solver.grid.low))[None]
    ).own:
        parts += [f"{change:.6g}" for change in own(probe, Scales.of(data).gap)[0].tolist()]
    if (
        method
        and problem.settings.optimizer not in METHODS
        and (groups := parameter_groups(model, Scales.of(data)))
    ):
        optimizer = method(groups)
        for group in getattr(optimizer, "_groups_as_given", optimizer.param_groups):
            numbers = sorted(item for item in group.items() if isinstance(item[1], float | tuple))
            # The first checkpoints are from before Gauss–Newton had an lr.
            parts += [
                item for item in numbers if item != ("lr", 1.0) or not isinstance(optimizer, GaussNewton)
            ]
    texts = (repr(part.tolist() if isinstance(part, Tensor) else part) for part in parts)
    return hashlib.sha256("|".join(texts).encode()).hexdigest()
