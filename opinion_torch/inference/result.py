"""What a fit returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._tensors import ArrayLike
from ..data.observations import Observations
from ..dynamics.solver import ForwardSolver
from ..dynamics.terms import Term
from ..kernels.base import Kernel
from .descent import put
from .findings import Intervals, ModelCheck, Validation
from .model import trainable, variant
from .search import Settings

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, kw_only=True)
class FitResult:
    """The fitted model, and how the fit went.

    Attributes:
        solver: holds the fitted kernel and terms, and the grid.
        data: what it was fitted to.
        initial: (populations, cells), the densities that the fitted runs start from.
        loss: the paper's loss, without weights or penalty.
        converged, reason: whether the fit ended at a minimum, and why it stopped.
        losses: the loss after each step, through all stages.
        warnings: reasons to distrust the fit, one sentence each.
        settings: the choices that shaped it.
        intervals, validation, check: filled in by `analyze`, else None.
        provenance: the versions of the software, and the command if there was one.
    """

    solver: ForwardSolver = field(repr=False)
    data: Observations = field(repr=False)
    initial: Tensor = field(repr=False)
    loss: float
    converged: bool
    reason: str
    losses: list[float] = field(repr=False)
    warnings: list[str]
    settings: Settings = field(repr=False)
    intervals: Intervals | None = field(default=None, repr=False)
    validation: Validation | None = field(default=None, repr=False)
    check: ModelCheck | None = field(default=None, repr=False)
    provenance: dict[str, str] = field(default_factory=dict, repr=False)
    _given: list[float] = field(repr=False)

    @property
    def kernel(self) -> Kernel:
        """The fitted θ."""
        return self.solver.kernel

    @property
    def terms(self) -> list[Term]:
        """The fitted extra terms."""
        return list(self.solver.terms)  # type: ignore[arg-type]

    def forecast(self, times: ArrayLike, *, level: float = 0.9, size: float | None = None) -> "pd.DataFrame":
        """Each answer's share in a new poll at `times`, predicted from each population's latest wave.

        Args:
            times: numbers, or dates if the table had dates.
            level: the probability that the band holds the poll's share.
            size: the respondents of that poll; by default as many as in the latest wave.

        Returns:
            A table with the columns population, time, answer, share, lower and upper.
        """
        from .forecast import forecast

        return forecast(self, times, level, size)

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write `result.json` into the folder, for `load_result`, and return its path."""
        from .saving import save

        return save(self, Path(folder), overwrite)

    def _template(self, **changes: Any) -> ForwardSolver:
        """The model as it was before it saw the data."""
        template = variant(self.solver)
        put(trainable(template), self._given)
        return variant(template, **changes) if changes else template


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `result` holds the best found so far."""

    def __init__(self, result: FitResult) -> None:
        super().__init__("the best fit so far is in this exception's .result")
        self.result = result
