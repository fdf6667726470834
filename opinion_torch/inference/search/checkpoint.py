"""Work already done, kept on disk so that a fit can go on after it is stopped."""

import hashlib
import os
import time
import warnings
from dataclasses import astuple
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._archive import from_bytes, to_bytes
from ..._files import patiently, write_atomically
from ..._messages import InputError
from ...dynamics.compromise import HALFWAY
from ...optim.gauss_newton import GaussNewton
from ..model import kernel_kind
from ..scales import Scales
from .methods import Method
from .parameters import parameter_groups
from .problem import Problem

FORMAT_VERSION = 1
SECONDS_BETWEEN_WRITES = 2.0


class Checkpoint:
    """Tensors and plain values by key. Without a path it keeps nothing.

    Every step of a fit follows from its inputs, so a resumed fit simply starts again and looks each piece up.
    """

    def __init__(self, path: str | os.PathLike | None = None, *inputs: object) -> None:
        """A file that exists must have been made for the same `inputs`, if any are given."""
        self.path = Path(path) if path else None
        self.fingerprint = _fingerprint(inputs) if path and inputs else ""
        self.entries: dict[str, Any] = {}
        self.due = time.monotonic() + SECONDS_BETWEEN_WRITES
        if self.path is not None and self.path.exists():
            self.entries = self._read(self.path)
        else:
            self._write()  # a path that cannot be written is refused before any work is done

    @classmethod
    def belongs_to(cls, path: str | os.PathLike, *inputs: object) -> bool:
        """Whether the file exists and was made for these inputs."""
        stored = cls()
        if Path(path).exists():
            stored._read(Path(path))
        return stored.fingerprint == _fingerprint(inputs)

    def get(self, key: str) -> Any:
        return self.entries.get(key)

    def put(self, key: str, value: Any) -> None:
        """Keep `value`, and write the file if it has not been written lately."""
        if self.path is not None:
            self.entries[key] = value
            if time.monotonic() >= self.due:
                self.write()

    def write(self) -> None:
        """A failure only warns, since the work in memory is worth more than its copy."""
        began = time.monotonic()
        try:
            self._write()
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            warnings.warn(
                f"The checkpoint {self.path} could not be updated ({cause}). The fit goes on, but if it is "
                "stopped it resumes from an earlier point.",
                stacklevel=1,
            )
        # A large checkpoint is written less often, so that writing stays a small part of the work.
        self.due = time.monotonic() + SECONDS_BETWEEN_WRITES * (1 + 10 * (time.monotonic() - began))

    def _write(self) -> None:
        if self.path is not None:
            stored = {"format_version": FORMAT_VERSION, "inputs": self.fingerprint, "entries": self.entries}
            write_atomically(self.path, to_bytes(stored))

    def _read(self, path: Path) -> dict[str, Any]:
        content = patiently(path.read_bytes)
        try:
            stored = from_bytes(content)
            version = int(stored["format_version"])
            inputs, entries = (stored["inputs"], stored["entries"]) if version <= FORMAT_VERSION else ("", {})
        except Exception as error:  # a damaged file shows through many kinds of error
            raise InputError(
                f"The checkpoint {path} is damaged. Delete it to fit from the beginning."
            ) from error
        if version > FORMAT_VERSION:
            raise InputError(f"The checkpoint {path} has the newer format {version}. Upgrade opinion_torch.")
        self.fingerprint = self.fingerprint or inputs
        if inputs != self.fingerprint:
            raise InputError(
                f"The checkpoint {path} belongs to other data or options. "
                "Resume with the same ones, or fit into another folder."
            )
        return entries


def identity(problem: Problem, own_method: Method | None) -> list[object]:
    """What makes two fits the same one. Stored checkpoints hold a hash of it, so what it was must stay as it is."""
    data, model, solver = problem.data, problem.template, problem.template.solver
    parts: list[object] = [data.shares, data.times, data.thresholds, data.sizes, data.scale]
    parts += [
        data.initial,
        data.start,
        data.panel,
        astuple(problem.settings),
        solver.grid.cells,
        solver.max_step,
    ]
    parts += [type(module).__name__ for module in (solver.kernel, *solver.terms)]
    parts += [*model.state_dict().values(), [parameter.requires_grad for parameter in model.parameters()]]
    if kernel_kind(solver.kernel) == "custom":  # it may hold numbers that are not in its state
        parts += [f"{weight:.6g}" for weight in solver.kernel.weights(solver.grid).tolist()]
    if model.revision is not None and (people := data.people):
        parts += [people.population, people.values, people.weights]
    if not isinstance(solver.compromise, Tensor) and solver.compromise != HALFWAY:
        parts.append(solver.compromise)
    if own := solver._equation(
        probe := solver.kernel._tensor(solver.grid.normalize(solver.grid.centers - solver.grid.low))[None]
    ).own:
        parts += [f"{change:.6g}" for change in own(probe, Scales.of(data).gap)[0].tolist()]
    if own_method is not None and (groups := parameter_groups(model, Scales.of(data))):
        optimizer = own_method(groups)
        for group in getattr(optimizer, "_groups_as_given", optimizer.param_groups):
            numbers = sorted(item for item in group.items() if isinstance(item[1], float | tuple))
            # The first checkpoints are from before Gauss–Newton had an lr.
            parts += [
                item for item in numbers if item != ("lr", 1.0) or not isinstance(optimizer, GaussNewton)
            ]
    return parts


def _fingerprint(inputs: tuple[object, ...]) -> str:
    texts = (repr(part.tolist() if isinstance(part, Tensor) else part) for part in inputs)
    return hashlib.sha256("|".join(texts).encode()).hexdigest()
